"""What all plots share: their size, colours, axes and labels."""

import unicodedata
from collections.abc import Iterable

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from dcbms.text import printable

FIGURE_WIDTH = 4.5  # inches
FONT_SIZE = 9.5  # points
_LABEL_WIDTH = 22  # characters, which leaves most of the figure to the data
BLUE = "#2463a8"  # the fit
GREY = "#a3abb5"  # the data behind it, and what is not selected
RED = "#c2410c"  # limits, and what lies beyond them


def new_figure(height: float, x_label: str) -> tuple[Figure, Axes]:
    figure = Figure((FIGURE_WIDTH, height), layout="constrained")
    axes = figure.add_subplot()
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=FONT_SIZE)
    axes.set_xlabel(x_label, fontsize=FONT_SIZE, parse_math=False)
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.xaxis.set_major_formatter(FuncFormatter(format_tick))
    axes.yaxis.set_major_formatter(FuncFormatter(format_tick))
    return figure, axes


def new_figure_with_rows(
    names: Iterable[object], x_label: str, extra_height: float = 0, row_height: float = 0.21
) -> tuple[Figure, Axes]:
    """Make a figure with one labelled row for each name, the first on top."""
    labels = [short_label(name) for name in names]
    figure, axes = new_figure(0.75 + extra_height + row_height * max(len(labels), 3), x_label)
    axes.set_yticks(range(len(labels)), labels, parse_math=False)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)
    return figure, axes


def draw_estimates(axes: Axes, table: pd.DataFrame, column: str) -> None:
    """Draw a dot at each row's value in `column`, on a bar from its `lower` to its `upper`."""
    rows = range(len(table))
    axes.hlines(rows, table["lower"], table["upper"], BLUE, linewidth=2)
    axes.plot(table[column], rows, "o", color=BLUE, markersize=4)


def mark_zero(axes: Axes) -> None:
    axes.axvline(0, color=GREY, linewidth=0.8)


def add_legend(figure: Figure) -> None:
    figure.legend(loc="outside upper right", ncols=2, fontsize=FONT_SIZE, frameon=False)


def short_label(name: object) -> str:
    """Shorten a name for a margin. Wide scripts get room that matplotlib would not give them."""
    wide_characters = sum(unicodedata.east_asian_width(char) in "WF" for char in printable(name))
    text = printable(name, _LABEL_WIDTH if wide_characters < 3 else _LABEL_WIDTH // 2)
    padding = "\u00a0" * (2 * min(wide_characters, len(text)))
    return padding + text


def format_tick(value: float, _position: object) -> str:
    """Write a tick's number as people do: 2,000 and 1.5M, not 2e+03."""
    for size, suffix in (1e12, "T"), (1e9, "G"), (1e6, "M"):
        if abs(value) >= size:
            return f"{value / size:,.6g}{suffix}"
    return f"{value:,.6g}"


def format_log_tick(value: float, _position: object) -> str:
    """Write a power of ten briefly, as 10k, since a logarithmic axis has many of them."""
    for size, suffix in (1e9, "G"), (1e6, "M"), (1e3, "k"):
        if value >= size:
            return f"{value / size:g}{suffix}"
    return f"{value:g}"
