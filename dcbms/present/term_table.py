"""The summary's table of terms, as rows of text that the terminal and the report both lay out.

The selected terms come first, by their shares, each above its levels. Then follow the intercept,
and the most probable of the other terms.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from dcbms.analysis.effects import fitted_effects
from dcbms.analysis.typical import typical_range
from dcbms.present.figures import format_number, format_probability, format_share
from dcbms.present.sentences import ranked_terms
from dcbms.result.fit_result import FitResult
from dcbms.result.inference import CLEARLY_OUT
from dcbms.terms.bases import Categorical
from dcbms.terms.design import Term
from dcbms.text import counted, printable

_LONGEST_NAME = 200  # characters
_MAX_LEVELS = 5  # shown for each term, unless everything is asked for
_UNSELECTED_TERMS = 5  # shown after the selected ones, so that near misses can be seen
_MIN_TERMS = 12  # shown however few are selected
_LARGE_EXPONENT = 7.0  # a ratio beyond 1,000 is hard to read
_MAX_EXPONENT = 30.0  # and one beyond this is written as its exponential


@dataclass(frozen=True)
class TermRow:
    """One row of the table, as text."""

    name: str
    probability: str = ""
    share: str = ""
    rows: str = ""  # of a level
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
    slopes = result.model_coefficients.assign(
        rows=result.statistics.counts.kept_by_column[result.design.model_columns]
    )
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
    curve = selected and term.nonlinear  # its share is in the row above it
    share = format_share(figures["importance"]) if selected and not curve else ""
    plausible = selected or figures["inclusion_probability"] > CLEARLY_OUT
    if term.by_level and selected:
        value = f"{term.grouping.size:,} {'slopes' if term.slope else 'levels'}"
        spread = (
            "absorbed" if term.absorbed else f"shrunken, sd {format_number(figures['level_sd'])}"
        )
        yield TermRow(name, probability, share, value=value, interval=spread)
        if (result.tables["coefficients"]["term"] == term.name).any():
            yield from _rows_of_levels(result, term, everything)
        return
    if not plausible or not columns["sd"].any():
        yield TermRow(name, probability, share, selected=selected)
        return
    if columns.index[0] == term.name:
        value, interval = _format_estimate(result, columns.iloc[0], term)
    else:
        value, interval = _describe_columns(term), ""
    yield TermRow(
        name=name,
        probability=probability,
        share=share,
        value=value,
        interval=interval,
        selected=selected,
        detail=curve,
    )
    if (selected or everything) and term.width > 1:
        yield from _detail_rows(result, term, columns[columns.index != term.name], everything)


def _rows_of_levels(result: FitResult, term: Term, everything: bool) -> Iterator[TermRow]:
    """Yield the levels of a shrunken categorical, as those of any other."""
    table = fitted_effects(result).table(term).rename(columns={"effect": "mean"})
    names = [f"{term.name}[{level}]" for level in table.index]
    return _detail_rows(
        result, term, table.set_axis(names)[table["rows"].to_numpy() > 0], everything
    )


def _describe_columns(term: Term) -> str:
    """Say what a term holds in place of a single coefficient."""
    if term.nonlinear:
        return "a curve"
    return counted(term.width, "level" if len(term.variables) == 1 else "cell")


def _format_estimate(
    result: FitResult, column: "pd.Series[float]", number: Term | None = None
) -> tuple[str, str]:
    """Write a coefficient, or its ratio, and the 95% interval of that.

    The ratio of a `number` whose whole range is far below 1 is for a smaller unit.
    """
    *values, error = (float(column[key]) for key in ("mean", "lower", "upper", "sd"))
    if not result.family.link.multiplicative:
        mean, lower, upper = (format_number(value, error) for value in values)
        return mean, f"{lower} to {upper}"
    unit = 1.0
    if number and number.is_main_effect and max(map(abs, values)) > _LARGE_EXPONENT:
        low, high = typical_range(fitted_effects(result), number.variables[0])
        unit = min(10.0 ** math.floor(math.log10(high - low or 1)), 1)
    mean, lower, upper = (_format_ratio(value * unit, error * unit) for value in values)
    return mean if unit == 1 else f"{mean} per {unit:g}", f"{lower} to {upper}"


def _format_ratio(exponent: float, error: float) -> str:
    if abs(exponent) > _MAX_EXPONENT:
        return f"exp({format_number(exponent, error)})"
    return format_number(math.exp(exponent), error * math.exp(exponent))  # the delta method


def _detail_rows(
    result: FitResult, term: Term, columns: pd.DataFrame, everything: bool
) -> Iterator[TermRow]:
    """Yield a categorical's levels, those with most rows first; or a number's missing indicator.

    The baseline is always shown. A spline has no details, because its coefficients mean nothing one
    by one.
    """
    if term.nonlinear:
        return
    columns = columns[columns["sd"] > 0].sort_values("rows", ascending=False, kind="stable")
    # A single level is not cut, since the row that said so would take its place.
    shown = columns if everything or len(columns) <= _MAX_LEVELS else columns[: _MAX_LEVELS - 1]
    levels = []
    first = term.variables[0]
    if (
        term.is_main_effect
        and isinstance(first, Categorical)
        and first.baseline is not None
        and not first.shrunken
    ):
        counts = result.statistics.counts.kept_by_column[result.design.span(term)]
        levels.append((counts[first.baseline_column], first.baseline, "baseline", ""))
    for name, column in shown.iterrows():
        label = str(name)
        if term.is_main_effect:  # the level alone, out of "term[level]"
            label = label[len(f"{term.name}[") : -1]
        levels.append((column["rows"], label, *_format_estimate(result, column)))
    for rows, label, value, interval in sorted(levels, key=lambda level: -level[0]):
        yield TermRow(
            name=printable(label, _LONGEST_NAME),
            rows=f"{int(rows):,}" if term.categorical else "",
            value=value,
            interval=interval,
            detail=True,
        )
    if len(shown) < len(columns):
        rows = columns["rows"][len(shown) :].sum()
        yield TermRow(f"and {len(columns) - len(shown):,} more", rows=f"{rows:,}", detail=True)
