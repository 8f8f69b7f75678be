"""A fit's tables, with names in place of the inference's arrays. See docs/usage.md."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dcbms.arrays import Floats, Ints
from dcbms.result.fit_result import TABLES
from dcbms.result.inference import Inference
from dcbms.result.level_effects import LevelEffects
from dcbms.result.statistics import Statistics
from dcbms.stats.combine.estimate import as_posterior
from dcbms.stats.levels.fit import LevelFit
from dcbms.stats.moments import merged
from dcbms.stats.posterior import TABLED_MODELS, Selection
from dcbms.stats.regression import Regression
from dcbms.stats.select.evidence import Criterion
from dcbms.stats.select.method import ClosedForm


def make_tables(inference: Inference) -> dict[str, pd.DataFrame]:
    """Make each of the tables in TABLES but the history."""
    tables = {
        "terms": _terms_table(inference),
        "coefficients": _coefficients_table(inference),
        "models": _models_table(inference),
        "subsets": _subsets_table(inference),
        "files": files_table(inference.statistics),
        "groups": _groups_table(inference),
        "discarded": _discarded_table(inference),
    }
    return {name: table.rename_axis(TABLES[name]) for name, table in tables.items()}


def _terms_table(inference: Inference) -> pd.DataFrame:
    estimate, space, errors = inference.estimate, inference.method.space, inference.robust_errors
    votes = [vote.selection.inclusion >= 0.5 for vote in inference.votes if vote.selection]
    estimable = estimate.regression.widths > 0
    columns = {
        "inclusion_probability": estimate.selection.inclusion,
        "selected": estimate.selected,
        "prior_probability": space.prior_inclusion() if estimate.posterior.bayesian else np.nan,
        "effect": inference.effects,
        "subset_support": np.mean(votes, axis=0) * estimable if votes else np.nan,
        "design_effect": errors.design_effects(space.term_of, space.terms) if errors else 1.0,
    }
    if inference.levels:
        columns |= _columns_with_level_terms(inference, inference.levels, columns)
    convergence = estimate.selection.convergence
    if convergence:
        columns |= {"r_hat": convergence.r_hat, "monte_carlo_error": convergence.error}
    return pd.DataFrame(columns, index=inference.term_names)


def _columns_with_level_terms(
    inference: Inference, levels: LevelFit, columns: dict[str, Any]
) -> dict[str, Floats]:
    """Fill in the shrunken and absorbed terms, on which neither subsets nor a sandwich bear."""
    design, settings = inference.design, inference.settings
    by_level = np.array([term.by_level for term in design.terms])
    forced = design.model_space(settings.always, settings.intercept).always
    variance = LevelEffects(inference.statistics, levels, inference.estimate.posterior).dispersion
    level_sd, effect = np.where(by_level, 0.0, np.nan), columns["effect"].copy()
    spreads = dict(zip(levels.described_terms, levels.spreads(), strict=True))
    for term in levels.terms:
        place = inference.term_names == term.name
        level_sd[place] = np.nan if term.absorbed else np.sqrt(term.ratio * variance)
        effect[place] = spreads[term.name]
    prior = np.where(forced, 1, 0.5) if inference.estimate.posterior.bayesian else np.nan
    return {
        "prior_probability": np.where(by_level, prior, columns["prior_probability"]),
        "effect": effect,
        "subset_support": np.where(by_level, np.nan, columns["subset_support"]),
        "level_sd": level_sd,
    }


def _coefficients_table(inference: Inference) -> pd.DataFrame:
    design, family = inference.design, inference.design.family
    posterior, moments = inference.estimate.posterior, inference.row_moments
    if inference.levels:
        posterior = posterior.with_intercept_variance(inference.levels.intercept_variance)
    mean, sd = posterior.marginals(posterior.average)
    column_sd = np.sqrt(np.maximum(np.diag(moments.cross)[:-1], 0) / moments.weight)
    table = pd.DataFrame(
        {
            "term": ["Intercept", *inference.term_names[design.term_of]],
            "mean": mean,
            "sd": sd,
            "lower": posterior.quantile(0.025),
            "upper": posterior.quantile(0.975),
            "column_sd": np.append(0, column_sd),
            "least_squares": _least_squares_of_all_rows(inference) if family.quadratic else np.nan,
        },
        index=["Intercept", *design.model_names],
    )
    if inference.levels:
        table = pd.concat([table, *_coefficients_of_levels(inference, inference.levels)])
    if family.link.multiplicative:
        ratio = f"{family.wording.ratio}_ratio"
        with np.errstate(over="ignore"):
            ratios = np.exp(table[["mean", "lower", "upper"]].to_numpy())
        table[[ratio, f"{ratio}_lower", f"{ratio}_upper"]] = ratios
    return table if inference.settings.intercept else table.iloc[1:]


def _coefficients_of_levels(inference: Inference, levels: LevelFit) -> Iterator[pd.DataFrame]:
    effects = LevelEffects(inference.statistics, levels, inference.estimate.posterior)
    for term in effects.listed_terms(inference.settings.max_levels):
        table = effects.table(term).rename(columns={"effect": "mean"})
        shares = table.pop("rows") / inference.used_moments.rows
        table.insert(0, "term", term.name)
        table = table.assign(column_sd=np.sqrt(shares * abs(1 - shares)), least_squares=np.nan)
        yield table.set_axis([f"{term.name}[{level}]" for level in table.index])


def _least_squares_of_all_rows(inference: Inference) -> Floats:
    """Fit the selected terms to all complete rows, the screened and rejected ones too.

    The intercept comes first, and the columns of other terms get NaN. So do all beside shrunken or
    absorbed terms, since the rows that were not used have no sums by level.
    """
    if inference.levels and inference.levels.terms:
        return np.full(len(inference.design.term_of) + 1, np.nan)
    space, parts = inference.method.space, list(inference.subset_moments)
    screened = inference.statistics.counts.screened_moments
    if screened:
        parts.append(screened.take(inference.design.model_columns))
    regression = Regression.of(merged(parts), space)
    method = ClosedForm(space=space, evidence=partial(Criterion, name="bic"))
    with np.errstate(all="ignore"):
        [fit] = method.posteriors(regression, inference.estimate.selected[None], method.rng())
        mean, _ = as_posterior(method, regression, [fit], np.ones(1)).marginals(fit)
    fitted = np.isin(np.arange(len(mean)), [0, *(fit.columns + 1)])
    return np.where(fitted, mean, np.nan)


def _models_table(inference: Inference) -> pd.DataFrame:
    selection, names = inference.estimate.selection, inference.term_names
    models = selection.models[:TABLED_MODELS]
    columns = {
        "terms": [names[model].tolist() for model in models],
        "probability": selection.probability[:TABLED_MODELS],
        "size": models.sum(axis=1),
    }
    return pd.DataFrame(columns, index=np.arange(1, len(models) + 1))


def _subsets_table(inference: Inference) -> pd.DataFrame:
    estimate, names = inference.estimate, inference.term_names
    estimable = estimate.regression.widths > 0

    def selected_terms(selection: Selection | None) -> list[str]:
        if selection is None:
            return []
        return list(names[inference.method.choose_model(selection) & estimable])

    def omitted_probability(selection: Selection | None) -> float:
        if selection is None or selection.search == "climb":  # a stepwise search lists one model
            return np.nan
        return selection.omitted

    return pd.DataFrame(
        {
            "rows": [int(part.rows) for part in inference.subset_moments],
            "distance": estimate.comparison.distance,
            "weight": estimate.shares,
            "rejected": estimate.rejected,
            "sigma": estimate.comparison.sigma,
            "groups": inference.statistics.plan.partitioner.groups_by_subset(),
            "selected": [selected_terms(vote.selection) for vote in inference.votes],
            "omitted_probability": [omitted_probability(v.selection) for v in inference.votes],
            "worker": [vote.worker for vote in inference.votes],
        }
    )


def files_table(statistics: Statistics) -> pd.DataFrame:
    """Count the rows of each file. Those of a left-out batch were only read."""
    left_out = statistics.batches.left_out_files
    files = statistics.counts.files | {file.name: [rows, 0, 0] for file, rows in left_out.items()}
    names = sorted(files)
    counts = np.array([files[name] for name in names]).T
    return _counts_table(names, counts).rename_axis(TABLES["files"])


def _groups_table(inference: Inference) -> pd.DataFrame:
    partitioner = inference.statistics.plan.partitioner
    subsets = np.array(partitioner.subset_of_group, int)
    table = _counts_table(partitioner.groups, inference.statistics.counts.groups[:, :-1])
    return table.assign(subset=subsets, rejected=inference.estimate.rejected[subsets])


def _counts_table(names: Sequence[str], counts: Ints) -> pd.DataFrame:
    columns = dict(zip(("read", "missing", "screened"), counts, strict=True))
    return pd.DataFrame(columns, index=pd.Index(names, dtype=str))


def _discarded_table(inference: Inference) -> pd.DataFrame:
    rows = [asdict(row) for row in inference.statistics.counts.worst]
    table = pd.DataFrame(rows, columns=["file", "row", "cause", "target", "residual", "size"])
    return table.set_axis(table.index + 1)
