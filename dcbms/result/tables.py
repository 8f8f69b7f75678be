"""From the statistics' arrays to the named tables and the summary that users read."""

import platform
import sys
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from datetime import UTC, datetime
from functools import cached_property, partial
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from dcbms import __version__
from dcbms.arrays import Floats, Ints
from dcbms.passes.counts import DiscardedRow
from dcbms.passes.dealing import Dealer
from dcbms.passes.moments import Vote
from dcbms.result.record import TABLES, Record, Scanned
from dcbms.settings import Settings
from dcbms.stats.combine.estimate import Answer, as_posterior
from dcbms.stats.combine.holdout import Accuracy
from dcbms.stats.moments import Moments, merged
from dcbms.stats.regression import Regression
from dcbms.stats.select.evidence import Criterion
from dcbms.stats.select.method import ClosedForm, Method
from dcbms.stats.select.models import solve

_LISTED_MODELS = 1024


@dataclass(frozen=True)
class Outcome:
    """All that the statistics found, before it is named and worded."""

    scanned: Scanned
    settings: Settings
    method: Method
    moments: Sequence[Moments]  # over the model's columns
    votes: Sequence[Vote]
    answer: Answer
    accuracy: Accuracy | None

    @cached_property
    def residual(self) -> float:
        """The residual sum of squares of the selected model's least-squares fit."""
        fit = next(solve(Criterion(self.answer.data, "bic"), self.answer.selected[None]))
        return float(fit.residual[0])

    @property
    def term_names(self) -> np.ndarray:
        return np.array([term.name for term in self.scanned.plan.design.terms], object)


def describe(outcome: Outcome, warnings: list[str]) -> Record:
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
    return Record(
        outcome.settings,
        _summary(outcome, warnings),
        tables,
        outcome.answer.posterior,
        outcome.scanned,
    )


def _summary(outcome: Outcome, warnings: list[str]) -> dict[str, Any]:
    answer, scanned, state = outcome.answer, outcome.scanned, outcome.answer.selection.convergence
    read, missing, screened = scanned.counts.totals.tolist()
    rejected = int(
        sum(part.rows for part, out in zip(outcome.moments, answer.rejected, strict=True) if out)
    )
    used, screen = read - missing - screened - rejected, scanned.plan.screen
    return {
        "target": outcome.settings.target,
        "selected": outcome.term_names[answer.selected].tolist(),
        "sigma": float(np.sqrt(answer.posterior.average.noise)),
        "rows": {
            "read": read,
            "missing": missing,
            "screened": screened,
            "rejected": rejected,
            "used": used,
        },
        "held_out": outcome.accuracy and asdict(outcome.accuracy),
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
        "warnings": warnings,
        "engine": scanned.provenance.engine,
        "reader": scanned.provenance.reader,
        "inputs": scanned.provenance.inputs,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": _versions(scanned.provenance.engine),
    }


def _versions(engine: str) -> dict[str, str]:
    versions = {"dcbms": __version__, "python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in ("numpy", "scipy", "pyarrow")}
    if engine == "spark" and (pyspark := sys.modules.get("pyspark")):
        versions["pyspark"] = pyspark.__version__
    return versions


def _terms(outcome: Outcome) -> pd.DataFrame:
    answer, space = outcome.answer, outcome.method.space
    moments = answer.data.moments
    slopes = answer.posterior.average.slopes(len(space.term_of))
    effects = []
    for term in range(space.terms):
        own = np.flatnonzero(space.term_of == term)
        squares = slopes[own] @ moments.cross[np.ix_(own, own)] @ slopes[own]
        effects.append(np.sqrt(max(float(squares), 0) / moments.weight))
    votes = [vote.selection.inclusion >= 0.5 for vote in outcome.votes if vote.selection]
    table = pd.DataFrame(
        {
            "inclusion_probability": answer.selection.inclusion,
            "selected": answer.selected,
            "prior_probability": space.prior_inclusion() if answer.posterior.bayesian else np.nan,
            "effect": effects,
            "subset_support": (
                np.mean(votes, axis=0) * (answer.data.widths > 0) if votes else np.nan
            ),
        },
        index=outcome.term_names,
    )
    state = answer.selection.convergence
    return table.assign(r_hat=state.r_hat, monte_carlo_error=state.error) if state else table


def _coefficients(outcome: Outcome) -> pd.DataFrame:
    design, posterior, moments = (
        outcome.scanned.plan.design,
        outcome.answer.posterior,
        outcome.answer.data.moments,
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
            "least_squares": _least_squares(outcome),
        },
        index=["Intercept", *design.model_names],
    )
    return table if outcome.settings.intercept else table.iloc[1:]


def _least_squares(outcome: Outcome) -> Floats:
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


def _models(outcome: Outcome) -> pd.DataFrame:
    selection, names = outcome.answer.selection, outcome.term_names
    models = selection.models[:_LISTED_MODELS]
    columns = {
        "terms": [names[model].tolist() for model in models],
        "probability": selection.probability[:_LISTED_MODELS],
        "size": models.sum(axis=1),
    }
    return pd.DataFrame(columns, index=np.arange(1, len(models) + 1))


def subset_groups(dealer: Dealer) -> list[list[str]]:
    """The names of the groups in each subset."""
    groups: list[list[str]] = [[] for _ in range(dealer.subsets)]
    for group, home in zip(dealer.groups, dealer.homes, strict=True):
        groups[home].append(group)
    return groups


def _subsets(outcome: Outcome) -> pd.DataFrame:
    answer, names = outcome.answer, outcome.term_names
    selections = [vote.selection for vote in outcome.votes]
    usable = answer.data.widths > 0
    return pd.DataFrame(
        {
            "rows": [int(part.rows) for part in outcome.moments],
            "distance": answer.comparison.distance,
            "weight": answer.shares,
            "rejected": answer.rejected,
            "sigma": answer.comparison.sigma,
            "groups": subset_groups(outcome.scanned.plan.dealer),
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


def _groups(outcome: Outcome) -> pd.DataFrame:
    dealer = outcome.scanned.plan.dealer
    homes = np.array(dealer.homes, int)
    table = _counts(dealer.groups, outcome.scanned.counts.groups[:, :-1])
    return table.assign(subset=homes, rejected=outcome.answer.rejected[homes])
