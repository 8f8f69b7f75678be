"""The summary's table of terms, as rows of text that the terminal and the report both lay out.

The selected terms come first, each above its levels. Then follow the intercept, and the most
probable of the other terms.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from dcbms.present.sentences import format_number, format_probability, ranked_terms
from dcbms.result.fit_result import FitResult
from dcbms.result.inference import CLEARLY_OUT
from dcbms.terms.bases import Categorical
from dcbms.terms.design import Term
from dcbms.text import counted, printable

_LONGEST_NAME = 200  # characters
_MAX_LEVELS = 4  # shown for each term, unless everything is asked for
_UNSELECTED_TERMS = 5  # shown after the selected ones, so that near misses can be seen
_MIN_TERMS = 12  # shown however few are selected
_MAX_EXPONENT = 700  # exp() overflows soon after it


@dataclass(frozen=True)
class TermRow:
    """One row of the table, as text."""

    name: str
    probability: str = ""
    effect: str = ""
    value: str = ""  # the coefficient, or its exponential where that is an odds or rate ratio
    interval: str = ""
    selected: bool = True
    detail: bool = False  # whether it belongs to the term above it, as a level does


def value_heading(result: FitResult) -> str:
    """Name what `TermRow.value` holds in this fit."""
    family = result.family
    return f"{family.wording.ratio} ratio" if family.link.multiplicative else "coefficient"


def term_rows(result: FitResult, max_terms: int | None) -> list[TermRow]:
    """List up to `max_terms` leading terms with their largest levels, or with None everything."""
    terms = {term.name: term for term in result.design.terms}
    coefficients = result.tables["coefficients"]
    slopes = coefficients.iloc[1:] if result.settings.intercept else coefficients
    ranked = ranked_terms(result)
    shown = ranked
    if max_terms is not None:
        wanted = max(len(result.summary["selected"]) + _UNSELECTED_TERMS, _MIN_TERMS)
        shown = ranked.head(min(wanted, max_terms))

    rows: list[TermRow] = []
    for name, figures in shown.iterrows():
        columns = slopes[slopes["term"] == name]
        rows += _rows_of_term(result, terms[str(name)], figures, columns, max_terms is None)
    if result.settings.intercept:
        first_unselected = next((i for i, row in enumerate(rows) if not row.selected), len(rows))
        value, interval = _format_estimate(result, coefficients.iloc[0])
        rows.insert(first_unselected, TermRow("(intercept)", value=value, interval=interval))
    hidden = len(ranked) - len(shown)
    if hidden:
        rows.append(TermRow(f"and {counted(hidden, 'more term')}", selected=False))
    return rows


def _rows_of_term(
    result: FitResult,
    term: Term,
    figures: "pd.Series[float]",
    columns: pd.DataFrame,
    everything: bool,
) -> Iterator[TermRow]:
    """Yield a term's own row and then its details. One that is clearly out shows no estimate.

    `figures` is its row of the table `terms`, and `columns` its rows of the table `coefficients`.
    """
    name = printable(term.name, _LONGEST_NAME)
    selected = bool(figures["selected"])
    probability = format_probability(figures["inclusion_probability"])
    plausible = selected or figures["inclusion_probability"] > CLEARLY_OUT
    if not plausible or not columns["sd"].any():
        yield TermRow(name, probability, selected=selected)
        return
    if columns.index[0] == term.name:
        value, interval = _format_estimate(result, columns.iloc[0])
    else:
        value, interval = _describe_columns(term), ""
    yield TermRow(
        name=name,
        probability=probability,
        effect=format_number(float(f"{figures['effect']:.3g}")),
        value=value,
        interval=interval,
        selected=selected,
    )
    if selected or everything:
        yield from _detail_rows(result, term, columns[columns.index != term.name], everything)


def _describe_columns(term: Term) -> str:
    """Say what a term holds in place of a single coefficient."""
    if term.nonlinear:
        return "a curve"
    return counted(term.width, "level" if len(term.variables) == 1 else "cell")


def _format_estimate(result: FitResult, column: "pd.Series[float]") -> tuple[str, str]:
    """Write a coefficient, or its ratio, and the 95% interval of that."""
    values = [column[key] for key in ("mean", "lower", "upper")]
    error = float(column["sd"])  # which, unlike NumPy's, overflows to infinity in silence
    if result.family.link.multiplicative:
        values = [math.exp(min(value, _MAX_EXPONENT)) for value in values]
        error *= values[0]  # the delta method
    mean, lower, upper = (format_number(value, error) for value in values)
    return mean, f"{lower} to {upper}"


def _detail_rows(
    result: FitResult, term: Term, columns: pd.DataFrame, everything: bool
) -> Iterator[TermRow]:
    """Yield a categorical's baseline and levels, or a numeric variable's missing indicator.

    A spline has no details, because its coefficients mean nothing one by one.
    """
    if term.nonlinear:
        return
    first = term.variables[0]
    if term.is_main_effect and isinstance(first, Categorical) and first.baseline is not None:
        yield TermRow(printable(first.baseline, _LONGEST_NAME), value="baseline", detail=True)
    columns = columns[columns["sd"] > 0]
    ranks = (columns["mean"].abs() * columns["column_sd"]).rank(method="first", ascending=False)
    # A single level is not cut, since the row that said so would take its place.
    show_all = everything or len(columns) <= _MAX_LEVELS + 1
    shown = columns[ranks <= (len(columns) if show_all else _MAX_LEVELS)]
    for name, column in shown.iterrows():
        label = str(name)
        if term.is_main_effect:  # the level alone, out of "term[level]"
            label = label[len(f"{term.name}[") : -1]
        value, interval = _format_estimate(result, column)
        yield TermRow(printable(label, _LONGEST_NAME), value=value, interval=interval, detail=True)
    if len(shown) < len(columns):
        yield TermRow(f"and {len(columns) - len(shown):,} more", detail=True)
