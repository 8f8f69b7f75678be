"""A fit's result in plain words, which the terminal, a notebook and the report all show.

A summary is the `answer`, the paragraphs of the `overview`, the warnings, the table of terms with
its `legend`, and the `provenance`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dcbms.analysis.importance import Importance
from dcbms.present.figures import format_number, format_probability, join_with_and
from dcbms.result.fit_result import FitResult
from dcbms.result.inference import CLEARLY_OUT
from dcbms.stats.select.alternatives import Alternatives
from dcbms.text import counted

_NAMED_SETS = 3  # of alternatives
_METHODS = {
    "bma": "Bayesian model averaging",
    "mpm": "the median probability model",
    "hpm": "the highest probability model",
    "smallest": "the smallest model within the tolerance",
    "aic": "the model with the lowest AIC",
    "bic": "the model with the lowest BIC",
    "spike-slab": "spike-and-slab averaging",
}
_COMBINATIONS = {
    "pooled": "and those that agree were pooled",
    "model": "and the median of their models' probabilities was taken",
    "estimate": "and the median of their estimates was taken",
}
_SEARCHES = {
    "enumeration": "every model enumerated",
    "sampler": "models searched by a sampler",
    "gibbs": "Gibbs sampling",
}


def ranked_terms(result: FitResult) -> pd.DataFrame:
    """Sort the table of terms: selected ones by their share, then the others by probability."""
    importance = Importance.of(result)
    others = np.flatnonzero(~importance.selected)
    terms = importance.terms_table()
    others = others[np.argsort(-terms["inclusion_probability"].to_numpy()[others], kind="stable")]
    return terms.iloc[[*importance.by_share(importance.selected), *others]]


def overview(result: FitResult) -> list[str]:
    """Write the short paragraphs that follow the answer."""
    paragraphs = [
        _describe_certainty(result),
        _describe_accuracy(result),
        _describe_assumptions(result),
        _describe_rows(result),
    ]
    if result.summary["update"]:
        paragraphs.append(_describe_update(result))
    return paragraphs


def _describe_certainty(result: FitResult) -> str:
    """Say which terms are in doubt, and how probable the best model is."""
    bayesian = result.posterior.bayesian
    inclusion = result.tables["terms"]["inclusion_probability"]
    doubtful = inclusion[(inclusion > CLEARLY_OUT) & (inclusion < 1 - CLEARLY_OUT)].sort_values(
        ascending=False
    )
    prior_sensitive, cap = result.summary["prior_sensitive"], result.settings.max_terms
    importance = Importance.of(result)
    alternatives = importance.alternatives
    sentences = [_describe_alternatives(result, each) for each in alternatives[:_NAMED_SETS]]
    if len(alternatives) > _NAMED_SETS:
        sentences.append(f"`fit.alternatives` has all {len(alternatives):,} such sets.")
    doubtful = doubtful.drop(
        [name for each in alternatives[:_NAMED_SETS] for name in inclusion.index[each.terms]],
        errors="ignore",
    )
    if not doubtful.empty:
        names = [f"{name} ({p:.2f})" for name, p in doubtful.items()]
        sentences.append(f"In doubt: {join_with_and(names, 6)}.")
    if prior_sensitive:
        cause = "prior" if bayesian else "penalty"
        sentences.append(f"Out only because of the {cause}: {join_with_and(prior_sensitive, 6)}.")
    if cap == importance.submodels.reference.sum() < len(inclusion):
        sentences.append(
            f"The model is as large as max_terms={cap} allows, which may keep others out."
        )
    if not sentences:
        sentences.append("Every term is clearly in or clearly out.")
    measure = "probability" if bayesian else "weight"
    best = format_probability(result.tables["models"]["probability"].iloc[0])
    sentences.append(f"The best model has {measure} {best}.")
    return " ".join(sentences)


def _describe_alternatives(result: FitResult, alternatives: Alternatives) -> str:
    terms = result.tables["terms"].iloc[alternatives.terms]
    text = (
        f"One of {join_with_and(terms.index.tolist(), 6)} matters, but they are too alike to tell"
        " which"
    )
    selected = terms.index[terms["selected"]].tolist()
    return f"{text}; {selected[0]} is selected." if len(selected) == 1 else f"{text}."


def _describe_accuracy(result: FitResult) -> str:
    """Say how well the fit predicts: on held-out rows if there are any, and else on its own."""
    summary = result.summary
    if not result.family.quadratic:
        return _describe_glm_accuracy(result)
    text = f"Noise (sigma) is {format_number(summary['sigma'])}."
    if summary["held_out"]:
        metrics = summary["held_out"]
        where = "On held-out rows" if metrics["exact"] else "On held-out rows (approximate)"
    elif summary["in_sample"]:
        metrics = summary["in_sample"]
        where = "On the rows that were fitted"
    else:
        return text
    r_squared = "above 0.9999" if metrics["r_squared"] > 0.9999 else f"{metrics['r_squared']:.4f}"
    text += f" {where}, RMSE is {format_number(metrics['rmse'])} and R-squared {r_squared}."
    if metrics.get("rmse_all_rows", 0) > 1.001 * metrics["rmse"]:
        text += f" With the discarded rows, RMSE is {format_number(metrics['rmse_all_rows'])}."
    return text


def _describe_glm_accuracy(result: FitResult) -> str:
    """Name the generalised linear model, and say how well it predicts."""
    summary, family = result.summary, result.family
    metrics = summary["held_out"] or summary["in_sample"]
    text = family.wording.fit
    if summary["event"]:
        text += f" of the chance of {summary['event']!r}"
    if family.wording.variance:
        figures = family.parameters | {"dispersion": summary["dispersion"]}
        written = {name: format_number(value) for name, value in figures.items()}
        text += f", in which the variance is {family.wording.variance.format(**written)}"
    text += "."
    if metrics is None or summary["update"]:
        text += " It rests on the likelihood's expansion at the mode of an earlier scan."
    if metrics is None:
        return text
    clauses = describe_losses(metrics)
    if "deviance_explained" in metrics:
        clauses.append(f"{metrics['deviance_explained']:.1%} of the deviance is explained")
    rows = "held-out rows (approximate)" if summary["held_out"] else "rows that were fitted"
    return f"{text} On {metrics['rows']:,} {rows}, {join_with_and(clauses)}."


def describe_losses(metrics: Mapping[str, Any]) -> list[str]:
    """Write a clause for each of a family's losses that these metrics have."""
    labels = {"log_loss": "log loss", "auc": "AUC", "deviance": "mean deviance"}
    return [
        f"{label} is {format_number(metrics[key])}"
        for key, label in labels.items()
        if metrics.get(key) is not None
    ]


def _describe_assumptions(result: FitResult) -> str:
    """Say what the standard errors and the prediction intervals assume of the residuals."""
    errors = result.summary["errors"]
    wording = result.family.wording
    if errors["kind"] == "clustered":
        groups = [f"{name} ({counted(count, 'group')})" for name, count in errors["groups"].items()]
        text = f"Errors are clustered by {join_with_and(groups)}."
        if result.summary["update"]:
            text += " An update's groups count as new ones."
    elif errors["kind"] == "robust":
        variance = wording.robust_noise
        if errors["rows"] < result.summary["rows"]["used"]:
            variance += f", as a sample of {errors['rows']:,} shows it"
        text = f"Errors are robust: rows are independent, with {variance}."
    else:
        text = f"Errors are classical: rows are independent, with {wording.classical_noise}."
    if errors["intervals"] == "bands":
        text += " Prediction intervals follow the residuals."
    return text


def _describe_rows(result: FitResult) -> str:
    """Say how many rows were used, and what became of the others."""
    rows = result.summary["rows"]
    if rows["used"] == rows["read"]:
        return f"All {rows['read']:,} rows were used."
    losses = []
    if rows["missing"]:
        losses.append(f"{rows['missing']:,} had missing values")
    left_out = sum(result.statistics.batches.left_out_files.values())
    fates = {
        "screened out": rows["screened"],
        "in rejected subsets": rows["rejected"] - left_out,
        "in batches that are left out": left_out,
    }
    for fate, count in fates.items():
        if count:
            losses.append(f"{count:,} {'was' if count == 1 else 'were'} {fate}")
    return f"{rows['used']:,} of {rows['read']:,} rows were used: {join_with_and(losses)}."


def _describe_update(result: FitResult) -> str:
    """Say what the last update read, how well that was predicted, and what it changed."""
    update = result.summary["update"]
    new = counted(update["rows"], "row")
    if update["files"]:
        new += f" from {counted(update['files'], 'file')}"
    # An update of an earlier release recorded only its rows and its terms.
    if update.get("rescanned"):
        sentences = ["The last update fitted the table afresh.", update["rescanned"]]
        if update["rows"]:
            sentences.append(f"First it scored {new}.")
    elif update.get("left_out"):
        sentences = [
            f"The last update read {new}, and used {update['new_rows']['used']:,} of them."
        ]
    else:
        sentences = [f"The last update added {new}."]
    if update.get("error_ratio") is not None:
        ratio = float(update["error_ratio"])
        sentences.append(f"Their error was {ratio:.3g} times the fit's own.")

    changes = [
        f"{verb.capitalize()}: {join_with_and(update[verb])}."
        for verb in ("entered", "left")
        if update[verb]
    ]
    sentences += changes or ["No term entered or left."]
    if "moved" in update:
        moves = [_describe_move(**each) for each in update["moved"]]
        clear = "by more than two standard errors"
        sentences.append(
            f"Moved: {join_with_and(moves, 5)}." if moves else f"No coefficient moved {clear}."
        )
    return " ".join(sentences)


def _describe_move(column: str, before: float, after: float) -> str:
    step = abs(after - before)
    return f"{column} from {format_number(before, step)} to {format_number(after, step)}"


def provenance(result: FitResult) -> str:
    """Say how the fit was made: its method, subsets, engine, table version and sampler."""
    summary, settings = result.summary, result.settings
    text = f"Method: {_METHODS[settings.method]}, {_SEARCHES[summary['search']]}."
    subsets = summary["subsets"]["count"]
    if subsets > 1:
        split = f"by {settings.split_by}" if settings.split_by else "at random"
        combination = _COMBINATIONS[settings.combine]
        if settings.combine == "pooled" and not summary["subsets"]["rejected"]:
            combination = "and all were pooled"
        text += f" The rows were dealt {split} into {subsets} subsets, {combination}."
    provenance = result.statistics.provenance
    why = f" ({provenance.reader_reason})" if provenance.reader_reason else ""
    text += f" Run with engine {provenance.engine}, reader {provenance.reader}{why}."
    if provenance.version:
        text += f" Read from {provenance.version}."
    sampler = summary["convergence"]
    if sampler:
        text += (
            f" {sampler['chains']} chains of {sampler['draws']:,} sweeps: split R-hat at most "
            f"{sampler['r_hat']:.3f}, Monte Carlo error at most {sampler['monte_carlo_error']:.3f}."
        )
    return text


def legend(result: FitResult) -> str:
    """Say what the columns of the table of terms mean."""
    family = result.family
    text = (
        "Probability: that the term belongs in the model; with many rows even a tiny effect is"
        " certain."
    )
    unit = "one more of a number, or a level in place of its baseline"
    if result.levels and result.levels.terms:
        unit += " or, if shrunken, of the average level"
    if family.link.multiplicative:
        return f"{text} Ratio: the factor on the {family.wording.ratio} for {unit}."
    return f"{text} Coefficient: the change for {unit}."


def warnings_and_notes(result: FitResult) -> tuple[list[str], list[str]]:
    """Split the warnings into those that put the result in doubt, and the others."""
    serious = result.summary["serious"]
    return serious, [text for text in result.summary["warnings"] if text not in serious]
