"""What all pictures share. They are narrow, so that they read on a phone."""

import unicodedata
from collections.abc import Iterable

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from dcbms.text import printable

MOST_ROWS = 25
BLUE, GREY, RED = "#2463a8", "#a3abb5", "#c2410c"
_WIDTH, FONT, _LABEL_CELLS = 4.5, 9.5, 22


def plain(value: float, _: object = None) -> str:
    """A tick's number as people write it: 2,000 and 1.5M, not 2e+03."""
    for size, suffix in (1e12, "T"), (1e9, "G"), (1e6, "M"):
        if abs(value) >= size:
            return f"{value / size:,.6g}{suffix}"
    return f"{value:,.6g}"


def canvas(height: float, x_label: str) -> tuple[Figure, Axes]:
    figure = Figure((_WIDTH, height), layout="constrained")
    axes = figure.add_subplot()
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=FONT)
    axes.set_xlabel(x_label, fontsize=FONT, parse_math=False)
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.xaxis.set_major_formatter(FuncFormatter(plain))
    axes.yaxis.set_major_formatter(FuncFormatter(plain))
    return figure, axes


def label(name: object) -> str:
    """Short enough for a margin. Wide scripts get room that matplotlib would not give them."""
    wide = sum(unicodedata.east_asian_width(char) in "WF" for char in str(name))
    text = printable(name, _LABEL_CELLS if wide < 3 else _LABEL_CELLS // 2)
    return "\u00a0" * 2 * min(wide, len(text)) + text


def labelled_rows(names: Iterable[object], x_label: str, extra: float = 0) -> tuple[Figure, Axes]:
    """A canvas with one labelled row for each name, the first on top."""
    labels = [label(name) for name in names]
    figure, axes = canvas(0.75 + extra + 0.21 * max(len(labels), 3), x_label)
    axes.set_yticks(range(len(labels)), labels, parse_math=False)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)
    return figure, axes


def add_legend(figure: Figure) -> None:
    figure.legend(loc="outside upper right", ncols=2, fontsize=FONT, frameon=False)
