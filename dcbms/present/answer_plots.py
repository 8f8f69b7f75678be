"""The two pictures of the answer: the terms' shares, and accuracy against the number of terms."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dcbms.analysis.importance import Importance
from dcbms.present.drawing import BLUE, FONT_SIZE, GREY, RED, new_figure, new_figure_with_rows
from dcbms.present.figures import format_share
from dcbms.result.fit_result import FitResult
from dcbms.text import counted

_MAX_BARS = 11


def plot_shares(result: FitResult) -> Figure | None:
    """Draw each term's share as a bar, which is blue if the term is essential."""
    importance = Importance.of(result)
    shares, essential = importance.shares, importance.essential
    places = importance.leaders(importance.selected)
    if not places:
        return None
    shown = places if len(places) <= _MAX_BARS else places[: _MAX_BARS - 1]
    names, lengths = importance.names[shown].tolist(), shares[shown].tolist()
    colours = np.where(essential[shown], BLUE, GREY).tolist()
    rest = places[len(shown) :]
    if rest:
        names.append(counted(len(rest), "more term"))
        lengths.append(shares[rest].sum())
        colours.append("white")
    spread = "variance" if result.family.quadratic else "deviance"
    figure, axes = new_figure_with_rows(names, f"share of the {spread}", row_height=0.18)
    edges = [GREY if colour == "white" else colour for colour in colours]
    bars = axes.barh(range(len(names)), lengths, 0.7, color=colours, edgecolor=edges)
    axes.bar_label(bars, list(map(format_share, lengths)), padding=3, fontsize=FONT_SIZE)
    axes.set_xlim(0, 1.25 * max(lengths) or 1)
    axes.xaxis.set_major_formatter(_format_percent)
    return figure


def plot_path(result: FitResult) -> Figure | None:
    """Draw what the best model of each size explains, with a mark at the essential terms."""
    importance = Importance.of(result)
    path = importance.path_table
    if len(path) < 2:
        return None
    forced = importance.submodels.players.space.always.sum()
    sizes, explained = path.index + forced, path["r_squared"]
    figure, axes = new_figure(2.1, "number of terms")
    axes.plot(sizes, explained, "o-", color=BLUE, markersize=3, label="fitted rows", clip_on=False)
    if path["held_out_rmse"].notna().all():
        submodels = importance.submodels
        held_out = submodels.r_squared(
            path["held_out_rmse"].to_numpy() ** 2 * submodels.row_moments.weight
        )
        axes.plot(sizes, held_out, "--", color="black", linewidth=0.8, label="held-out rows")
    size = len(importance.leaders(importance.essential))
    essential, _ = importance.explained
    label = f"{size:,} essential"
    axes.scatter([size], [essential], 80, "none", edgecolors=RED, label=label, clip_on=False)
    axes.legend(loc="best", fontsize=FONT_SIZE, frameon=False)
    axes.set_ylim(0, min(1.1 * explained.max(), 1.02) or 1)
    axes.set_ylabel("explained", fontsize=FONT_SIZE)
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    axes.yaxis.set_major_formatter(_format_percent)
    return figure


def _format_percent(share: float, _position: object) -> str:
    return f"{100 * share:g}%"
