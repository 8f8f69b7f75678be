"""From the statistics' arrays to the named tables and the summary that users read."""

import platform
import sys
from collections.abc import Sequence
from dataclasses import asdict, fields
from datetime import UTC, datetime
from functools import partial
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from dcbms import __version__
from dcbms.arrays import Floats, Ints
from dcbms.errors import Serious
from dcbms.passes.counts import DiscardedRow
from dcbms.passes.partition import Partitioner
from dcbms.result.fit_result import TABLES, FitResult
from dcbms.result.inference import Inference
from dcbms.stats.combine.estimate import as_posterior
from dcbms.stats.moments import merged
from dcbms.stats.regression import Regression
from dcbms.stats.select.evidence import Criterion
from dcbms.stats.select.method import ClosedForm

_LISTED_MODELS = 1024


__all__ = ["Inference", "describe", "subset_groups"]


def describe(outcome: Inference, warnings: list[str]) -> FitResult:
    """The finished fit."""
    counts = outcome.scanned.counts
    worst = pd.DataFrame(
        map(asdict, counts.worst), columns=[field.name for field in fields(DiscardedRow)]
    )
    files = sorted(counts.files)
    tables = {
        "terms": _terms(outcome),
        "coefficients": _coefficients(outcome),
        "models": _models(outcome),
        "subsets": _subsets(outcome),
        "files": _counts(files, np.array([counts.files[name] for name in files]).T),
        "groups": _groups(outcome),
        "discarded": (
            worst[["file", "row", "cause", "target", "residual", "size"]].set_axis(worst.index + 1)
        ),
    }
    tables = {name: table.rename_axis(TABLES[name]) for name, table in tables.items()}
    return FitResult(
        outcome.settings,
        _summary(outcome, warnings),
        tables,
        outcome.answer.posterior,
        outcome.scanned,
    )


def _summary(outcome: Inference, warnings: list[str]) -> dict[str, Any]:
    answer, scanned, state = outcome.answer, outcome.scanned, outcome.answer.selection.convergence
    read, missing, screened = scanned.counts.totals.tolist()
    rejected = int(
        sum(part.rows for part, out in zip(outcome.moments, answer.rejected, strict=True) if out)
    )
    family, outcomes = scanned.plan.design.family, scanned.plan.design.target.outcomes
    version = scanned.provenance.version
    used, screen = read - missing - screened - rejected, scanned.plan.screen
    return {
        "target": outcome.settings.target,
        "selected": outcome.term_names[answer.selected].tolist(),
        "family": family.name if family else "gaussian",
        "event": outcomes and outcomes[1],
        "sigma": None if family else float(np.sqrt(answer.posterior.average.residual_variance)),
        "rows": {
            "read": read,
            "missing": missing,
            "screened": screened,
            "rejected": rejected,
            "used": used,
        },
        "held_out": _held_out(outcome),
        "in_sample": outcome.family_figures
        if family
        else _figures(outcome, outcome.squared_error(answer.regression.moments)),
        "errors": _errors(outcome),
        "prior_sensitive": list(outcome.prior_sensitive),
        "subsets": {"count": len(outcome.moments), "rejected": int(answer.rejected.sum())},
        "screen": {
            "scale": float(screen.scale),
            "cutoff": screen.cutoff if np.isfinite(screen.cutoff) else None,
        },
        "search": answer.selection.search,
        "convergence": (
            state
            and {
                "converged": state.converged,
                "chains": state.chains,
                "draws": state.draws,
                "r_hat": float(state.r_hat.max()),
                "monte_carlo_error": float(state.error.max()),
            }
        ),
        "update": None,
        "warnings": [str(warning) for warning in warnings],
        "serious": [str(warning) for warning in warnings if isinstance(warning, Serious)],
        "engine": scanned.provenance.engine,
        "reader": scanned.provenance.reader,
        "inputs": scanned.provenance.inputs,
        "table_version": version and {"format": version.format, "version": version.number},
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": _versions(scanned.provenance.engine),
    }


def _figures(outcome: Inference, squares: float) -> dict[str, float]:
    """From the squared errors of the near subsets' rows; and with the discarded rows' too."""
    near, screened = outcome.answer.regression.moments, outcome.scanned.counts.screened_moments
    others = [
        p for p, far in zip(outcome.moments, outcome.answer.comparison.far, strict=True) if far
    ]
    others += [screened.take(outcome.scanned.plan.design.model_columns)] if screened else []
    with np.errstate(over="ignore", invalid="ignore"):
        every = squares + sum(outcome.squared_error(part) for part in others if part.rows)
    total = max(float(near.take(np.empty(0, int)).cross[0, 0]), 1e-300)
    return {
        "rmse": float(np.sqrt(squares / near.weight)),
        "r_squared": max(1 - squares / total, -1e300),
        "rmse_all_rows": float(
            np.sqrt(min(1e300, every) / (near.weight + sum(p.weight for p in others)))
        ),
    }


def _held_out(outcome: Inference) -> dict[str, Any] | None:
    if (accuracy := outcome.accuracy) is None:
        return None
    figures = _figures(outcome, accuracy.rmse**2 * outcome.answer.regression.moments.weight)
    return figures | {"exact": accuracy.exact and not outcome.errors}


def _errors(outcome: Inference) -> dict[str, Any]:
    sandwich, residuals = outcome.errors and outcome.errors.sandwich, outcome.residuals
    banded = outcome.answer.posterior.residual_quantiles is not None
    judged = residuals and banded == bool(residuals.bands and residuals.bands.needed)
    return {
        "kind": "classical" if not sandwich else "clustered" if sandwich.clustered else "robust",
        "groups": dict(zip(outcome.settings.cluster_by, sandwich.groups, strict=True))
        if sandwich
        else {},
        "rows": int(sandwich.sampled) if sandwich else None,
        "intervals": "bands" if banded else "normal",
        "coverage_by_fifth": residuals.picture.coverage.tolist() if residuals and judged else [],
    }


def _versions(engine: str) -> dict[str, str]:
    versions = {"dcbms": __version__, "python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in ("numpy", "scipy", "pyarrow")}
    if engine == "spark" and (pyspark := sys.modules.get("pyspark")):
        versions["pyspark"] = pyspark.__version__
    return versions


def _terms(outcome: Inference) -> pd.DataFrame:
    answer, space = outcome.answer, outcome.method.space
    votes = [vote.selection.inclusion >= 0.5 for vote in outcome.votes if vote.selection]
    table = pd.DataFrame(
        {
            "inclusion_probability": answer.selection.inclusion,
            "selected": answer.selected,
            "prior_probability": space.prior_inclusion() if answer.posterior.bayesian else np.nan,
            "effect": outcome.effects,
            "subset_support": (
                np.mean(votes, axis=0) * (answer.regression.widths > 0) if votes else np.nan
            ),
        },
        index=outcome.term_names,
    )
    effects = outcome.errors.design_effects(space.term_of, space.terms) if outcome.errors else 1.0
    table = table.assign(design_effect=effects)
    state = answer.selection.convergence
    return table.assign(r_hat=state.r_hat, monte_carlo_error=state.error) if state else table


def _coefficients(outcome: Inference) -> pd.DataFrame:
    design, posterior, moments = (
        outcome.scanned.plan.design,
        outcome.answer.posterior,
        outcome.answer.regression.moments,
    )
    mean, sd = posterior.marginals(posterior.average)
    table = pd.DataFrame(
        {
            "term": ["Intercept", *outcome.term_names[design.term_of]],
            "mean": mean,
            "sd": sd,
            "lower": posterior.quantile(0.025),
            "upper": posterior.quantile(0.975),
            "column_sd": np.append(
                0, np.sqrt(np.maximum(np.diag(moments.cross)[:-1], 0) / moments.weight)
            ),
            "least_squares": np.nan if design.family else _least_squares(outcome),
        },
        index=["Intercept", *design.model_names],
    )
    if design.family:
        with np.errstate(over="ignore"):
            ratios = np.exp(table[["mean", "lower", "upper"]].to_numpy())
        table[[f"{design.family.ratio}_ratio{end}" for end in ("", "_lower", "_upper")]] = ratios
    return table if outcome.settings.intercept else table.iloc[1:]


def _least_squares(outcome: Inference) -> Floats:
    """The selected terms fitted to all complete rows, screened and rejected ones too; else NaN."""
    space, screened = outcome.method.space, outcome.scanned.counts.screened_moments
    columns = outcome.scanned.plan.design.model_columns
    everything = merged([*outcome.moments, *([screened.take(columns)] if screened else [])])
    method = ClosedForm(space=space, evidence=partial(Criterion, name="bic"))
    data = Regression.of(everything, space)
    with np.errstate(all="ignore"):
        [fit] = method.posteriors(data, outcome.answer.selected[None], method.rng())
        mean = as_posterior(method, data, [fit], np.ones(1)).marginals(fit)[0]
    return np.where(np.isin(np.arange(len(mean)), [0, *(fit.columns + 1)]), mean, np.nan)


def _models(outcome: Inference) -> pd.DataFrame:
    selection, names = outcome.answer.selection, outcome.term_names
    models = selection.models[:_LISTED_MODELS]
    columns = {
        "terms": [names[model].tolist() for model in models],
        "probability": selection.probability[:_LISTED_MODELS],
        "size": models.sum(axis=1),
    }
    return pd.DataFrame(columns, index=np.arange(1, len(models) + 1))


def subset_groups(partitioner: Partitioner) -> list[list[str]]:
    """The names of the groups in each subset."""
    groups: list[list[str]] = [[] for _ in range(partitioner.subsets)]
    for group, home in zip(partitioner.groups, partitioner.subset_of_group, strict=True):
        groups[home].append(group)
    return groups


def _subsets(outcome: Inference) -> pd.DataFrame:
    answer, names = outcome.answer, outcome.term_names
    selections = [vote.selection for vote in outcome.votes]
    usable = answer.regression.widths > 0
    return pd.DataFrame(
        {
            "rows": [int(part.rows) for part in outcome.moments],
            "distance": answer.comparison.distance,
            "weight": answer.shares,
            "rejected": answer.rejected,
            "sigma": answer.comparison.sigma,
            "groups": subset_groups(outcome.scanned.plan.partitioner),
            "selected": [
                names[outcome.method.chosen(s) & usable].tolist() if s else [] for s in selections
            ],
            "omitted_probability": [
                s.omitted if s and s.search != "climb" else np.nan for s in selections
            ],
            "worker": [vote.worker for vote in outcome.votes],
        }
    )


def _counts(names: Sequence[str], counts: Ints) -> pd.DataFrame:
    return pd.DataFrame(
        dict(zip(("read", "missing", "screened"), counts, strict=True)),
        index=pd.Index(names, dtype=str),
    )


def _groups(outcome: Inference) -> pd.DataFrame:
    partitioner = outcome.scanned.plan.partitioner
    homes = np.array(partitioner.subset_of_group, int)
    table = _counts(partitioner.groups, outcome.scanned.counts.groups[:, :-1])
    return table.assign(subset=homes, rejected=outcome.answer.rejected[homes])
