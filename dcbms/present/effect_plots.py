"""The plot of each term's effect, in which a number and its curve are one."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from dcbms.analysis.effects import Effects, essential_effects, fitted_effects, on_table_scale
from dcbms.analysis.importance import Importance
from dcbms.analysis.typical import typical_effect
from dcbms.present.drawing import (
    BLUE,
    FONT_SIZE,
    GREY,
    add_legend,
    draw_estimates,
    mark_zero,
    new_figure,
    new_figure_with_rows,
    short_label,
)
from dcbms.present.figures import format_number
from dcbms.result.fit_result import FitResult
from dcbms.terms.design import Term

_MAX_PLOTS = 12  # terms that get a plot of their own
_MAX_LEVELS = 15
_MAX_CURVES = 6  # in the plot of an interaction; more could not be told apart


def effect_plots(result: FitResult) -> tuple[dict[str, Figure], dict[str, Figure]]:
    """Draw the essential terms' effects, and those of the other selected terms, by their shares.

    The first are those of the answer, with only the essential terms held still.
    """
    importance, terms = Importance.of(result), result.design.terms
    essential = importance.leaders(importance.essential)[:_MAX_PLOTS]
    others = importance.leaders(importance.selected & ~importance.essential)
    others = others[: _MAX_PLOTS - len(essential)]
    answer, whole = essential_effects(result), fitted_effects(result)
    return (
        {terms[place].name: _plot_essential_effect(answer, terms[place]) for place in essential},
        {terms[place].name: _plot_effect(whole, terms[place]) for place in others},
    )


def _plot_essential_effect(effects: Effects, term: Term) -> Figure:
    """Draw a number that others nearly fix with its twins in step, or within what they leave it."""
    if term.by_level:
        return _plot_effect(effects, term)
    typical = typical_effect(effects, term)
    step = typical.steps[0]
    if typical.tied_to and not np.isnan(step.end):
        reach = abs(step.end - step.start)
        table = effects.table_of_differences(step.variable, (step.start + step.end) / 2, reach)
        unit = " in days" if step.variable.kind == "time" and not step.variable.function else ""
        label = f"less or more{unit}, at the same\n{short_label(typical.tied_to)}"
        figure, axes = new_figure(2.6, label)
        axes.set_ylabel(_effect_label(effects), fontsize=FONT_SIZE)
        _draw_curve(axes, table, BLUE)
        return figure
    figure = _plot_effect(typical.effects, term)
    if typical.followers:
        label = f"{figure.axes[0].get_xlabel()}\nwith its near twins in step"
        figure.axes[0].set_xlabel(label, parse_math=False)
    return figure


def _effect_label(effects: Effects) -> str:
    family = effects.result.family
    return (
        f"effect on the {family.wording.effect_scale}" if family.link.multiplicative else "effect"
    )


def _plot_effect(effects: Effects, term: Term) -> Figure:
    """Draw a term's effect and its 95% interval over the binned partial residuals.

    The term's first numeric variable runs along the x axis. A term without one gets a row for each
    level.
    """
    table, effect_label = effects.table(term), _effect_label(effects)
    if term.by_level:
        return _plot_effect_by_level(table, None, "slope" if term.slope else effect_label)
    partial_residuals = _partial_residuals(effects, term)
    variables = term.base_variables
    numeric = [place for place, variable in enumerate(variables) if not variable.categorical]
    if not numeric:
        result = effects.result
        rows = result.statistics.counts.kept_by_column[result.design.span(term)]
        return _plot_effect_by_level(table.assign(rows=rows), partial_residuals, effect_label)
    x_place = numeric[0]
    figure, axes = new_figure(2.6, short_label(table.index.names[x_place]))
    axes.set_ylabel(effect_label, fontsize=FONT_SIZE)
    if table.index.nlevels == 1:
        _draw_curve(axes, table, BLUE)
    else:
        _draw_interaction(axes, table, x_place)
        add_legend(figure)
    if partial_residuals is not None:
        axes.plot(
            partial_residuals.index, partial_residuals, "o", color=GREY, markersize=4, zorder=1
        )
    return figure


def _partial_residuals(effects: Effects, term: Term) -> "pd.Series[float] | None":
    """Add each bin's mean residual to the term's effect at the bin's centre.

    The index holds the centres, on the variable's own scale. A term without bins gives None.
    """
    binned = effects.result.diagnostics.binned.get(term.name)
    if binned is None or len(binned.centres) == 0:
        return None
    centres = np.array(binned.centres)
    if term.categorical:
        centres = np.rint(centres)
    effect = effects.at({term.name: centres})
    return pd.Series(effect + binned.residuals, on_table_scale(term.variables[0], centres))


def _plot_effect_by_level(
    table: pd.DataFrame, partial_residuals: "pd.Series[float] | None", x_label: str
) -> Figure:
    """Draw the levels with their numbers of `rows`, the largest first."""
    if len(table) > _MAX_LEVELS:
        x_label += f",\nin {_MAX_LEVELS} of {len(table):,} levels"
    table = table.sort_values("rows", ascending=False, kind="stable").head(_MAX_LEVELS)
    names = [", ".join(key) if isinstance(key, tuple) else str(key) for key in table.index]
    figure, axes = new_figure_with_rows(names, x_label, extra_height=0.2)
    counts = axes.secondary_yaxis("right")
    counts.set_yticks(range(len(table)), [f"{rows:,}" for rows in table["rows"]])
    counts.tick_params(length=0, labelsize=FONT_SIZE)
    counts.set_ylabel("rows", fontsize=FONT_SIZE)
    counts.spines["right"].set_visible(False)
    mark_zero(axes)
    if partial_residuals is not None:
        by_row = partial_residuals.reindex(table.index)
        axes.plot(by_row, range(len(table)), "o", color=GREY, markersize=6)
    draw_estimates(axes, table, "effect")
    return figure


def _draw_interaction(axes: Axes, table: pd.DataFrame, x_place: int) -> None:
    """Draw a curve along the index's level `x_place` for each value of its other levels."""
    others = [place for place in range(table.index.nlevels) if place != x_place]
    curves = list(table.groupby(level=others, sort=False))[:_MAX_CURVES]
    for index, (values, rows) in enumerate(curves):
        name = ", ".join(format_number(v) if isinstance(v, float) else str(v) for v in values)
        # A legend reads $ as mathtext, and leaves out a label that starts with an underscore.
        label = short_label(name).replace("$", r"\$").lstrip("_")
        _draw_curve(axes, rows.set_axis(rows.index.get_level_values(x_place)), f"C{index}", label)


def _draw_curve(axes: Axes, table: pd.DataFrame, colour: str, label: str | None = None) -> None:
    """Draw an effect and its interval along the index, without the effect of a missing value."""
    table = table[table.index.notna()]
    axes.fill_between(
        table.index, table["lower"], table["upper"], color=colour, alpha=0.2, linewidth=0
    )
    axes.plot(table.index, table["effect"], color=colour, label=label)
    if isinstance(table.index, pd.DatetimeIndex):
        locator = AutoDateLocator(minticks=2, maxticks=5)  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
