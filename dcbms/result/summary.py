"""A fit's summary: the plain values that `--json` prints."""

import platform
import sys
from collections.abc import Sequence
from datetime import UTC, datetime
from importlib import metadata
from typing import Any

import numpy as np

from dcbms import __version__
from dcbms.arrays import Bools
from dcbms.notices import Notice
from dcbms.result.inference import Inference
from dcbms.result.statistics import Statistics
from dcbms.stats.moments import Moments


def make_summary(inference: Inference, notices: Sequence[Notice]) -> dict[str, Any]:
    """Sum up a fit. Its `update` is None, which only an update then fills in."""
    estimate, family = inference.estimate, inference.design.family
    provenance, screen = inference.statistics.provenance, inference.statistics.plan.screen
    reduced = inference.reduced_from
    sigma = float(np.sqrt(estimate.posterior.average.residual_variance))
    return {
        "target": inference.settings.target,
        "selected": inference.term_names[estimate.selected].tolist(),
        "reduced_from": None if reduced is None else inference.term_names[reduced].tolist(),
        "family": family.name,
        "event": inference.design.event,
        "sigma": sigma if family.quadratic else None,
        "dispersion": family.reported_dispersion(inference.pearson_dispersion),
        "rows": count_rows(inference.statistics, estimate.rejected),
        "held_out": _held_out_accuracy(inference),
        "in_sample": _in_sample_accuracy(inference),
        "errors": _describe_errors(inference),
        "prior_sensitive": list(inference.prior_sensitive),
        "subsets": {"count": len(estimate.rejected), "rejected": int(estimate.rejected.sum())},
        "screen": {
            "scale": float(screen.scale),
            "cutoff": screen.cutoff if np.isfinite(screen.cutoff) else None,
        },
        "search": estimate.selection.search,
        "convergence": _describe_convergence(inference),
        "update": None,
        **list_notices(notices),
        **provenance.summary(),
        "created": time_now(),
        "versions": _library_versions(provenance.engine),
    }


def time_now() -> str:
    """Return the time as a summary has it."""
    return datetime.now(UTC).isoformat(timespec="seconds")


def list_notices(notices: Sequence[Notice]) -> dict[str, Any]:
    """Return the three lists in which a summary has its notices."""
    return {
        "notices": [
            {"code": notice.code, "severity": notice.severity, "text": notice.text}
            for notice in notices
        ],
        "warnings": [notice.text for notice in notices],
        "serious": [notice.text for notice in notices if notice.serious],
    }


def count_rows(statistics: Statistics, rejected: Bools) -> dict[str, int]:
    """Count the rows. Those of `rejected` subsets and of left-out batches are both rejected."""
    totals, left_out = statistics.counts.totals, sum(statistics.batches.left_out_files.values())
    in_subsets = int(np.array([part.rows for part in statistics.moments])[rejected].sum())
    return {
        **totals._replace(read=totals.read + left_out)._asdict(),
        "rejected": in_subsets + left_out,
        "used": totals.kept - in_subsets,
    }


def _in_sample_accuracy(inference: Inference) -> dict[str, Any] | None:
    if not inference.design.family.quadratic:
        return inference.sample_metrics
    squares = _squared_error(inference, inference.estimate.regression.moments)
    if inference.levels:
        squares = max(squares - inference.levels.penalty(inference.predictor.coef), 0)
    return _squared_error_metrics(inference, squares)


def _held_out_accuracy(inference: Inference) -> dict[str, Any] | None:
    accuracy = inference.held_out
    if accuracy is None:
        return inference.held_out_metrics
    squares = accuracy.rmse**2 * inference.estimate.regression.moments.weight
    exact = accuracy.exact and not inference.robust_errors
    return {**_squared_error_metrics(inference, squares), "exact": exact}


def _squared_error_metrics(inference: Inference, squares: float) -> dict[str, float]:
    """Turn the squared errors of the near subsets' rows into RMSE and R-squared.

    `rmse_all_rows` adds the errors of the far subsets and of the screened rows. Those are without
    any effects of shrunken and absorbed levels.
    """
    near = inference.estimate.regression.moments
    if inference.levels:
        near = inference.used_moments
    far = np.flatnonzero(inference.estimate.comparison.far).tolist()
    others = [inference.subset_moments[subset] for subset in far]
    screened = inference.statistics.counts.screened_moments
    if screened:
        others.append(screened.take(inference.design.model_columns))
    with np.errstate(over="ignore", invalid="ignore"):
        all_squares = squares + sum(_squared_error(inference, part) for part in others if part.rows)
    all_weight = near.weight + sum(part.weight for part in others)
    target_alone = near.take(np.empty(0, int))
    total_squares = max(float(target_alone.cross[0, 0]), 1e-300)
    return {
        "rmse": float(np.sqrt(squares / near.weight)),
        "r_squared": max(1 - squares / total_squares, -1e300),
        "rmse_all_rows": float(np.sqrt(min(1e300, all_squares) / all_weight)),
    }


def _squared_error(inference: Inference, rows: Moments) -> float:
    """Return the fit's weighted sum of squared errors in some rows."""
    posterior = inference.estimate.posterior
    slopes = posterior.average.slopes(rows.columns)
    return rows.squared_error(slopes, posterior.centre, posterior.average.centred_intercept)


def _describe_errors(inference: Inference) -> dict[str, Any]:
    """Say what the standard errors and the prediction intervals rest on."""
    description: dict[str, Any] = {"kind": "classical", "groups": {}, "rows": None}
    if inference.robust_errors:
        sandwich = inference.robust_errors.sandwich
        description = {
            "kind": "clustered" if sandwich.clustered else "robust",
            "groups": dict(zip(inference.settings.cluster_by, sandwich.groups, strict=True)),
            "rows": int(sandwich.sampled),
        }
    uses_quantiles = inference.estimate.posterior.residual_quantiles is not None
    description["intervals"] = "bands" if uses_quantiles else "normal"

    # The coverage was measured for one kind of interval, and says nothing of the other.
    residuals, coverage = inference.current_residuals, []
    if residuals and uses_quantiles == bool(residuals.quantiles and residuals.quantiles.non_normal):
        coverage = residuals.histogram.coverage.tolist()
    return description | {"coverage_by_fifth": coverage}


def _describe_convergence(inference: Inference) -> dict[str, Any] | None:
    convergence = inference.estimate.selection.convergence
    if convergence is None:
        return None
    return {
        "converged": convergence.converged,
        "chains": convergence.chains,
        "draws": convergence.draws,
        "r_hat": float(convergence.r_hat.max()),
        "monte_carlo_error": float(convergence.error.max()),
    }


def _library_versions(engine: str) -> dict[str, str]:
    versions = {"dcbms": __version__, "python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in ("numpy", "scipy", "pyarrow")}
    if engine == "spark" and "pyspark" in sys.modules:
        versions["pyspark"] = sys.modules["pyspark"].__version__
    return versions
