"""The answer in plain words, for the terminal and the report."""

import math

import pandas as pd

from dcbms.result.fit_result import FitResult
from dcbms.result.inference import OUT
from dcbms.text import counted

_METHODS = {
    "bma": "Bayesian model averaging",
    "mpm": "the median probability model",
    "hpm": "the highest probability model",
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


def number(value: float, error: float = 0.0) -> str:
    """Four digits, or as many more as it takes to show an `error` in it."""
    if math.isnan(value):
        return ""
    digits = 4
    if value and error > 0:
        digits = min(max(math.ceil(math.log10(abs(value) / error)) + 1, 4), 10)
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value:.{digits}g}"


def chance(value: float) -> str:
    return ">0.999" if value > 0.999 else "<0.001" if value < 0.001 else f"{value:.3f}"


def joined(names: list[str], most: int = 12) -> str:
    names = names if len(names) <= most else [*names[:most], f"{len(names) - most:,} more"]
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"


def ranked_terms(record: FitResult) -> pd.DataFrame:
    """Selected terms by the size of their effect, then the others by probability."""
    terms = record.tables["terms"]
    chosen, others = terms[terms["selected"]], terms[~terms["selected"]]
    return pd.concat(
        [
            chosen.sort_values("effect", ascending=False, kind="stable"),
            others.sort_values("inclusion_probability", ascending=False, kind="stable"),
        ]
    )


def headline(record: FitResult) -> str:
    """Which terms were selected."""
    terms, target = ranked_terms(record), record.summary["target"]
    chosen = terms.index[terms["selected"]].tolist()
    if not chosen:
        return f"No term explains {target}, of {counted(len(terms), 'candidate')}."
    verb = "explains" if len(chosen) == 1 else "explain"
    return f"{len(chosen):,} of {counted(len(terms), 'term')} {verb} {target}: {joined(chosen)}."


def certainty(record: FitResult) -> str:
    """Which terms are in doubt."""
    chances = record.tables["terms"]["inclusion_probability"]
    doubtful = chances[(chances > OUT) & (chances < 1 - OUT)].sort_values(ascending=False)
    what = "probability" if record.posterior.bayesian else "weight"
    best = f"The best model has {what} {chance(record.tables['models']['probability'].iloc[0])}."
    said = []
    if not doubtful.empty:
        said.append(
            f"In doubt: {joined([f'{name} ({p:.2f})' for name, p in doubtful.items()], 6)}."
        )
    if sensitive := record.summary["prior_sensitive"]:
        why = "prior" if record.posterior.bayesian else "penalty"
        said.append(f"Out only because of the {why}: {joined(sensitive, 6)}.")
    return " ".join([*(said or ["Every term is clearly in or clearly out."]), best])


def accuracy(record: FitResult) -> str:
    """How well the fit predicts."""
    summary = record.summary
    if summary["family"] != "gaussian":
        return _family_accuracy(record)
    noise, figures = f"Noise (sigma) is {number(summary['sigma'])}.", summary["held_out"]
    where = "On held-out rows" + (" (approximate)" if figures and not figures["exact"] else "")
    if not figures:
        where, figures = "On the rows that were fitted", summary["in_sample"]
    if not figures:
        return noise
    shown = "above 0.9999" if figures["r_squared"] > 0.9999 else f"{figures['r_squared']:.4f}"
    text = f"{noise} {where}, RMSE is {number(figures['rmse'])} and R-squared {shown}."
    if figures.get("rmse_all_rows", 0) > 1.001 * figures["rmse"]:
        text += f" With the discarded rows, RMSE is {number(figures['rmse_all_rows'])}."
    return text


def _family_accuracy(record: FitResult) -> str:
    summary, figures = record.summary, record.summary["in_sample"]
    text = {"binomial": "A logistic fit", "poisson": "A Poisson fit"}[summary["family"]]
    text += f" of the chance of {summary['event']!r}." if summary["event"] else "."
    if figures is None or summary["update"]:
        text += " It rests on the likelihood's expansion at the mode of an earlier scan."
    if figures is None:
        return text
    names = {"log_loss": "log loss", "auc": "AUC", "deviance": "mean deviance"}
    shown = [f"{said} is {number(figures[key])}" for key, said in names.items() if figures.get(key)]
    if "deviance_explained" in figures:
        shown.append(f"{figures['deviance_explained']:.1%} of the deviance is explained")
    return f"{text} On {figures['rows']:,} rows that were fitted, {joined(shown)}."


def assumptions(record: FitResult) -> str:
    """What the errors and the prediction intervals take the noise to be."""
    errors, normal = record.summary["errors"], record.summary["family"] == "gaussian"
    if errors["kind"] == "clustered":
        groups = [f"{name} ({counted(count, 'group')})" for name, count in errors["groups"].items()]
        text = f"Errors are clustered by {joined(groups)}."
        text += " An update's groups count as new ones." * bool(record.summary["update"])
    elif errors["kind"] == "robust":
        sampled = errors["rows"] < record.summary["rows"]["used"]
        noise = "unequal noise" if normal else "noise of their own size"
        source = f", as a sample of {errors['rows']:,} shows it" * sampled
        text = f"Errors are robust: rows are independent, with {noise}{source}."
    else:
        noise = "equal noise" if normal else "the family's own noise"
        text = f"Errors are classical: rows are independent, with {noise}."
    banded = errors["intervals"] == "bands"
    return f"{text} Prediction intervals follow the residuals." if banded else text


def row_account(record: FitResult) -> str:
    rows = record.summary["rows"]
    if rows["used"] == rows["read"]:
        return f"All {rows['read']:,} rows were used."
    fates = {
        "missing": "had missing values",
        "screened": "screened out",
        "rejected": "in rejected subsets",
    }
    lost = [
        f"{rows[key]:,} {'' if key == 'missing' else 'was ' if rows[key] == 1 else 'were '}{fate}"
        for key, fate in fates.items()
        if rows[key]
    ]
    return f"{rows['used']:,} of {rows['read']:,} rows were used: {joined(lost)}."


def changes(record: FitResult) -> str:
    """What the last update changed; empty if there was none."""
    if not (update := record.summary["update"]):
        return ""
    moves = [
        f"{verb.capitalize()}: {joined(update[verb])}."
        for verb in ("entered", "left")
        if update[verb]
    ]
    added = (
        f"The last update added {counted(update['rows'], 'row')} from"
        f" {counted(update['files'], 'file')}."
    )
    return " ".join([added, *(moves or ["No term entered or left."])])


def answer(record: FitResult) -> list[str]:
    """What follows the headline."""
    return [
        line
        for line in (
            certainty(record),
            accuracy(record),
            assumptions(record),
            row_account(record),
            changes(record),
        )
        if line
    ]


def provenance(record: FitResult) -> str:
    """How the fit was made."""
    summary, settings = record.summary, record.settings
    count = summary["subsets"]["count"]
    text = f"Method: {_METHODS[settings.method]}, {_SEARCHES[summary['search']]}."
    if count > 1:
        dealt = f"by {settings.split_by}" if settings.split_by else "at random"
        text += (
            f" The rows were dealt {dealt} into {count} subsets, {_COMBINATIONS[settings.combine]}."
        )
    text += f" Run with engine {summary['engine']}, reader {summary['reader']}."
    if version := record.statistics.provenance.version:
        text += f" Read from {version}."
    if state := summary["convergence"]:
        text += (
            f" {state['chains']} chains of {state['draws']:,} sweeps: split R-hat at most "
            f"{state['r_hat']:.3f}, Monte Carlo error at most {state['monte_carlo_error']:.3f}."
        )
    return text


def legend(record: FitResult) -> str:
    """What the columns of the table of terms mean."""
    family = record.statistics.plan.design.family
    scale = f"log {family.ratio}" if family else "prediction"
    text = (
        "Probability: that the term belongs in the model. Effect: how much it moves the"
        f" {scale}, as a standard deviation; with many rows even a tiny effect is certain."
    )
    unit = "one more of a number, or a level in place of its baseline"
    if family:
        return f"{text} Ratio: the factor on the {family.ratio} for {unit}."
    return f"{text} Coefficient: the change for {unit}."


def warnings_and_notes(record: FitResult) -> tuple[list[str], list[str]]:
    """The warnings that put the answer in doubt, and the others."""
    serious = record.summary["serious"]
    return serious, [text for text in record.summary["warnings"] if text not in serious]
