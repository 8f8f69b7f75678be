"""The shape of each selected term's effect, over the binned partial residuals."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from dcbms.analysis.effects import effect_table, effects_at, on_own_scale
from dcbms.present import sentences
from dcbms.present.canvas import (
    BLUE,
    FONT,
    GREY,
    MOST_ROWS,
    add_legend,
    canvas,
    label,
    labelled_rows,
)
from dcbms.result.fit_result import BinnedResiduals, FitResult
from dcbms.terms.design import Term

_MOST_TERMS, _MOST_LINES = 12, 6


def effect_plots(record: FitResult) -> dict[str, Figure]:
    """By term, the largest effects first. A curve is drawn with its line."""
    terms, ranked = (
        {t.name: t for t in record.statistics.plan.design.terms},
        sentences.ranked_terms(record),
    )
    chosen = (terms[name] for name in ranked.index[ranked["selected"]])
    lines = {line.name: line for t in chosen for line in [Term(tuple(v.line for v in t.variables))]}
    return {name: _plot(record, term) for name, term in list(lines.items())[:_MOST_TERMS]}


def _plot(record: FitResult, term: Term) -> Figure:
    table, design = effect_table(record, term), record.statistics.plan.design
    scale = f"effect on the log {design.family.ratio}" if design.family else "effect"
    shape = record.statistics.shapes.get(term.name, BinnedResiduals(()))
    centres, dots = np.array(shape.centres), None
    if len(centres):
        at = np.rint(centres) if term.categorical else centres
        partial = effects_at(record, term, {term.name: at})[0] + shape.residuals
        dots = pd.Series(partial, on_own_scale(term.variables[0], at))
    numbers = [place for place, v in enumerate(dict.fromkeys(term.variables)) if not v.categorical]
    if not numbers:
        return _by_level(table, dots, scale)
    figure, axes = canvas(2.6, label(table.index.names[numbers[0]]))
    axes.set_ylabel(scale, fontsize=FONT)
    if table.index.nlevels == 1:
        _line(axes, table, BLUE)
    else:
        others = [place for place in range(table.index.nlevels) if place != numbers[0]]
        for index, (key, rows) in enumerate(
            list(table.groupby(level=others, sort=False))[:_MOST_LINES]
        ):
            name = ", ".join(sentences.number(k) if isinstance(k, float) else str(k) for k in key)
            _line(
                axes,
                rows.set_axis(rows.index.get_level_values(numbers[0])),
                f"C{index}",
                label(name).replace("$", r"\$").lstrip("_"),
            )
        add_legend(figure)
    if dots is not None:
        axes.plot(dots.index, dots, "o", color=GREY, markersize=4, zorder=1)
    return figure


def _line(axes: Axes, table: pd.DataFrame, colour: str, name: str | None = None) -> None:
    table = table[table.index.notna()]
    axes.fill_between(
        table.index, table["lower"], table["upper"], color=colour, alpha=0.2, linewidth=0
    )
    axes.plot(table.index, table["effect"], color=colour, label=name)
    if isinstance(table.index, pd.DatetimeIndex):
        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=5))  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]


def _by_level(table: pd.DataFrame, dots: "pd.Series[float] | None", scale: str) -> Figure:
    if len(table) > MOST_ROWS:  # the two extremes, and evenly between them
        table = table.sort_values("effect").iloc[
            np.linspace(0, len(table) - 1, MOST_ROWS, dtype=int)
        ]
        scale += f", in {MOST_ROWS} of the levels"
    names = [", ".join(key) if isinstance(key, tuple) else key for key in table.index]
    figure, axes = labelled_rows(names, scale)
    axes.axvline(0, color=GREY, linewidth=0.8)
    if dots is not None:
        axes.plot(dots.reindex(table.index), range(len(table)), "o", color=GREY, markersize=6)
    axes.hlines(range(len(table)), table["lower"], table["upper"], BLUE, linewidth=2)
    axes.plot(table["effect"], range(len(table)), "o", color=BLUE, markersize=4)
    return figure
