"""The answer in plain words, for the terminal and the report."""

import math

import pandas as pd

from dcbms.errors import counted
from dcbms.result.outcome import OUT
from dcbms.result.record import Record
from dcbms.text import printable

_METHODS = {
    "bma": "Bayesian model averaging",
    "mpm": "the median probability model",
    "hpm": "the highest probability model",
    "aic": "the model with the lowest AIC",
    "bic": "the model with the lowest BIC",
    "spike-slab": "spike-and-slab averaging",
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
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e9 else f"{value:.{digits}g}"


def chance(value: float) -> str:
    return ">0.999" if value > 0.999 else "<0.001" if value < 0.001 else f"{value:.3f}"


def joined(names: list[str], most: int = 12) -> str:
    names = names if len(names) <= most else [*names[:most], f"{len(names) - most:,} more"]
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"


def ranked_terms(record: Record) -> pd.DataFrame:
    """Selected terms by the size of their effect, then the others by probability."""
    terms = record.tables["terms"]
    chosen, others = terms[terms["selected"]], terms[~terms["selected"]]
    return pd.concat(
        [
            chosen.sort_values("effect", ascending=False, kind="stable"),
            others.sort_values("inclusion_probability", ascending=False, kind="stable"),
        ]
    )


def headline(record: Record) -> str:
    terms, target = ranked_terms(record), record.summary["target"]
    chosen = terms.index[terms["selected"]].tolist()
    if not chosen:
        return f"No term explains {target}, of {counted(len(terms), 'candidate')}."
    verb = "explains" if len(chosen) == 1 else "explain"
    return f"{len(chosen):,} of {counted(len(terms), 'term')} {verb} {target}: {joined(chosen)}."


def certainty(record: Record) -> str:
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


def accuracy(record: Record) -> str:
    summary = record.summary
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


def assumptions(record: Record) -> str:
    """What the errors and the prediction intervals take the noise to be."""
    errors = record.summary["errors"]
    if errors["kind"] == "clustered":
        groups = [f"{name} ({counted(count, 'group')})" for name, count in errors["groups"].items()]
        text = f"Errors are clustered by {joined(groups)}."
        text += " An update's groups count as new ones." * bool(record.summary["update"])
    elif errors["kind"] == "robust":
        sampled = errors["rows"] < record.summary["rows"]["used"]
        source = f", as a sample of {errors['rows']:,} shows it" * sampled
        text = f"Errors are robust: rows are independent, with unequal noise{source}."
    else:
        text = "Errors are classical: rows are independent, with equal noise."
    banded = errors["intervals"] == "bands"
    return f"{text} Prediction intervals follow the residuals." if banded else text


def row_account(record: Record) -> str:
    rows = record.summary["rows"]
    if rows["used"] == rows["read"]:
        return f"All {rows['read']:,} rows were used."
    return (
        f"{rows['used']:,} of {rows['read']:,} rows were used: {rows['missing']:,} had missing"
        f" values, {rows['screened']:,} were screened out and {rows['rejected']:,} were in rejected"
        " subsets."
    )


def changes(record: Record) -> str:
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


def answer(record: Record) -> list[str]:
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


def provenance(record: Record) -> str:
    summary, settings = record.summary, record.settings
    text = (
        f"Method: {_METHODS[settings.method]}, {_SEARCHES[summary['search']]}; "
        f"{counted(summary['subsets']['count'], 'subset')}, combine={settings.combine}; "
        f"engine {summary['engine']}, reader {summary['reader']}."
    )
    if version := record.scanned.provenance.version:
        text += f" Read from {version}."
    if state := summary["convergence"]:
        text += (
            f" {state['chains']} chains of {state['draws']:,} sweeps: split R-hat at most "
            f"{state['r_hat']:.3f}, Monte Carlo error at most {state['monte_carlo_error']:.3f}."
        )
    return text


def term_rows(record: Record, most: int) -> list[tuple[str, str, str, str, str]]:
    """For the leading terms: name, probability, effect, coefficient and its interval."""
    coefficients, rows = record.tables["coefficients"].iloc[int(record.settings.intercept) :], []
    for name, term in ranked_terms(record).head(most).iterrows():
        own, mean, interval = coefficients[coefficients["term"] == name], "", ""
        if (
            len(own)
            and (term["selected"] or term["inclusion_probability"] > 0.1)
            and own["sd"].any()
        ):
            if len(own) == 1:
                name, only = own.index[0], own.iloc[0]
                mean, lower, upper = (
                    number(only[k], only["sd"]) for k in ("mean", "lower", "upper")
                )
                interval = f"{lower} to {upper}"
            else:
                mean = counted(len(own), "contrast")
        effect = number(float(f"{term['effect']:.3g}")) if mean else ""
        rows.append(
            (printable(name), chance(term["inclusion_probability"]), effect, mean, interval)
        )
    return rows
