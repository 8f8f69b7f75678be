"""The plot of each batch's error and main coefficients over time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from dcbms.analysis.importance import Importance
from dcbms.arrays import Floats
from dcbms.io.batch_names import named_period
from dcbms.present.drawing import (
    BLUE,
    FIGURE_WIDTH,
    FONT_SIZE,
    GREY,
    RED,
    add_legend,
    format_tick,
    short_label,
)
from dcbms.result.batches import BatchLog
from dcbms.result.fit_result import FitResult

_MAX_COEFFICIENTS = 3
_REACH = 12  # times the range of the usual batches, up to which a far one is drawn in its place
_PANEL_HEIGHT = 1.05  # inches


def plot_batches(result: FitResult) -> Figure | None:
    """Draw a panel for the error, and one for each of the largest selected coefficients."""
    log = result.statistics.batches
    errors = np.array([record.error for record in log.records])
    if len(log) < 3 or not (errors > 0).any():
        return None
    panels = [("error, over the usual", errors / np.median(errors[errors > 0]), 1.0)]
    table = result.tables["coefficients"]
    importance = Importance.of(result)
    # A curve has no one slope.
    straight = importance.names[importance.selected & ~importance.curved]
    table = table[table["term"].isin(straight) & ~table.index.duplicated()]
    effects = (table["mean"].abs() * table["column_sd"]).sort_values(ascending=False)
    own = dict(zip(log.columns, log.coefficients.T, strict=True))
    names = [name for name in effects.index if name in own and np.isfinite(own[name]).sum() > 1]
    panels += [(name, own[name], table["mean"][name]) for name in names[:_MAX_COEFFICIENTS]]

    figure = Figure((FIGURE_WIDTH, 0.6 + _PANEL_HEIGHT * len(panels)), layout="constrained")
    all_axes = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axes, (name, values, fitted) in zip(all_axes, panels, strict=True):
        axes.set_title(short_label(name), fontsize=FONT_SIZE, loc="left", parse_math=False)
        axes.axhline(fitted, color=GREY, linewidth=0.8)
        _draw_panel(axes, log, values, labelled=axes is all_axes[0])
    first, last = (log.records[end].name for end in (0, -1))
    labels = [short_label(named_period(name) or name) for name in (first, last)]
    all_axes[-1].set_xticks([0, len(log) - 1], labels, parse_math=False)
    for label, side in zip(all_axes[-1].get_xticklabels(), ("left", "right"), strict=True):
        label.set(horizontalalignment=side)
    if log.is_far.any():
        add_legend(figure)
    return figure


def _draw_panel(axes: Axes, log: BatchLog, values: Floats, *, labelled: bool) -> None:
    """Draw the batches as dots. Very far ones stop at an edge, so the others stay legible."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=FONT_SIZE)
    axes.yaxis.set_major_formatter(FuncFormatter(format_tick))
    places, far = np.arange(len(log)), log.is_far
    axes.plot(places[~far], values[~far], "o", color=BLUE, markersize=3 if len(log) < 100 else 1.5)
    low, high = axes.get_ylim()
    shown = np.clip(values, low - _REACH * (high - low), high + _REACH * (high - low))
    kinds = ("left out", log.is_left_out, "solid"), ("far", far & ~log.is_left_out, "dotted")
    for label, marked, style in kinds:
        for count, place in enumerate(places[marked]):
            shown_label = label if labelled and not count else ""
            axes.axvline(place, color=RED, linestyle=style, linewidth=1, label=shown_label)
    for beyond, marker in (values == shown, "o"), (values > shown, "^"), (values < shown, "v"):
        axes.plot(places[far & beyond], shown[far & beyond], marker, color=RED, markersize=4)
