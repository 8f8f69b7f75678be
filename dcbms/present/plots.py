"""The pictures of a fit, as matplotlib figures. They are narrow, so that they read on a phone."""

import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import (
    FuncFormatter,
    MaxNLocator,
    MultipleLocator,
    NullFormatter,
    PercentFormatter,
)

from dcbms.present import sentences
from dcbms.result.record import Record
from dcbms.stats.combine.outlying import FAR
from dcbms.stats.posterior import Convergence
from dcbms.stats.screen import tails
from dcbms.text import printable

MOST_ROWS = 25
_BLUE, _GREY, _RED = "#2463a8", "#a3abb5", "#c2410c"
_WIDTH, _FONT, _LABEL_CELLS = 4.5, 9.5, 22


def all_plots(record: Record) -> dict[str, Figure]:
    """Those that have something to show."""
    plots = {
        "inclusion": inclusion,
        "effects": effects,
        "models": models,
        "subsets": subsets,
        "intervals": intervals,
        "coverage": coverage,
        "residuals": residuals,
        "robustness": robustness,
        "convergence": convergence,
    }
    return {name: figure for name, plot in plots.items() if (figure := plot(record))}


def _canvas(height: float, x_label: str) -> tuple[Figure, Axes]:
    figure = Figure((_WIDTH, height), layout="constrained")
    axes = figure.add_subplot()
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=_FONT)
    axes.set_xlabel(x_label, fontsize=_FONT)
    axes.xaxis.set_major_locator(MaxNLocator(4))
    return figure, axes


def _label(name: object) -> str:
    """Short enough for a margin. Wide scripts get room that matplotlib would not give them."""
    wide = sum(unicodedata.east_asian_width(char) in "WF" for char in str(name))
    text = printable(name, _LABEL_CELLS if wide < 3 else _LABEL_CELLS // 2)
    return "\u00a0" * 2 * min(wide, len(text)) + text


def _rows(names: Iterable[object], x_label: str, extra: float = 0) -> tuple[Figure, Axes]:
    """A canvas with one labelled row for each name, the first on top."""
    labels = [_label(name) for name in names]
    figure, axes = _canvas(0.75 + extra + 0.21 * max(len(labels), 3), x_label)
    axes.set_yticks(range(len(labels)), labels, parse_math=False)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)
    return figure, axes


def _legend(figure: Figure) -> None:
    figure.legend(loc="outside upper right", ncols=2, fontsize=_FONT, frameon=False)


def inclusion(record: Record) -> Figure:
    terms = sentences.ranked_terms(record).head(MOST_ROWS)
    what = (
        "inclusion probability" if record.posterior.bayesian else "weight of models with the term"
    )
    figure, axes = _rows(terms.index, what)
    colours = np.where(terms["selected"], _BLUE, _GREY).tolist()
    axes.barh(range(len(terms)), terms["inclusion_probability"], 0.7, color=colours)
    axes.scatter(
        terms["prior_probability"], range(len(terms)), marker="|", color="black", linewidths=1
    )
    axes.set(xlim=(0, 1), xticks=[0, 0.5, 1])
    return figure


def standardised(record: Record) -> pd.DataFrame:
    """The selected terms' largest coefficients, each times its column's standard deviation."""
    table = record.tables["coefficients"]
    table = table[table["term"].isin(record.summary["selected"]) & (table["column_sd"] > 0)]
    scaled = table[["mean", "lower", "upper", "least_squares"]].mul(table["column_sd"], axis=0)
    return scaled.iloc[np.argsort(-scaled["mean"].abs().to_numpy(), kind="stable")]


def _effect_rows(table: pd.DataFrame, extra: float = 0) -> tuple[Figure, Axes]:
    figure, axes = _rows(table.index, "change in target per SD", extra)
    axes.axvline(0, color=_GREY, linewidth=0.8)
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.3g}"))
    return figure, axes


def effects(record: Record) -> Figure | None:
    if (table := standardised(record).head(MOST_ROWS)).empty:
        return None
    figure, axes = _effect_rows(table)
    axes.hlines(range(len(table)), table["lower"], table["upper"], _BLUE, linewidth=2)
    axes.plot(table["mean"], range(len(table)), "o", color=_BLUE, markersize=4)
    return figure


def robustness(record: Record) -> Figure | None:
    if (table := standardised(record).head(MOST_ROWS)).empty:
        return None
    figure, axes = _effect_rows(table, 0.3)
    rows = range(len(table))
    axes.hlines(rows, table["mean"], table["least_squares"], _GREY, linewidth=1)
    axes.plot(table["mean"], rows, "o", color=_BLUE, markersize=5, label="this fit")
    axes.plot(
        table["least_squares"], rows, "x", color=_RED, markersize=6, label="least squares, all rows"
    )
    _legend(figure)
    return figure


def models(record: Record) -> Figure | None:
    best = record.tables["models"].head(8)
    sets = [set(terms) for terms in best["terms"]]
    names = [
        name for name in sentences.ranked_terms(record).index if any(name in each for each in sets)
    ]
    if not names:
        return None
    if len(names) > MOST_ROWS:  # the terms that tell the models apart come first
        shown = set(sorted(names, key=lambda name: all(name in each for each in sets))[:MOST_ROWS])
        names = [name for name in names if name in shown]
    figure, axes = _rows(names, "each model's probability, best first", 0.3)
    grid = np.array([[name in each for each in sets] for name in names])
    edges = np.arange(len(sets) + 1) - 0.5, np.arange(len(names) + 1) - 0.5
    colours = ListedColormap(["#eef1f4", _BLUE])
    axes.pcolormesh(*edges, grid, cmap=colours, vmin=0, vmax=1, edgecolors="white", linewidth=1.5)
    axes.set_xticks(
        range(len(sets)), [sentences.chance(p) for p in best["probability"]], rotation=90
    )
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    return figure


def subsets(record: Record) -> Figure | None:
    table = record.tables["subsets"].dropna(subset="distance")
    if len(table) < 3:
        return None
    figure, axes = _canvas(2.7, "subset")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    distance, far = table["distance"].clip(upper=1e9), table["distance"] > FAR
    axes.scatter(table.index[~far], distance[~far], 14, _BLUE, label="near", clip_on=False)
    if far.any():
        label = "rejected" if table["rejected"].any() else "far"
        axes.scatter(table.index[far], distance[far], 26, _RED, marker="x", label=label)
    axes.axhline(FAR, color=_RED, linewidth=0.8, linestyle="--")
    axes.set_yscale("symlog", linthresh=1, linscale=0.5)
    axes.set_ylim(0, 3 * max(distance.max(), FAR))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.set_ylabel("distance from the median", fontsize=_FONT)
    _legend(figure)
    return figure


def intervals(record: Record) -> Figure | None:
    """Residuals against predictions, with the band of the 95% prediction interval."""
    noise, bands = record.scanned.noise, record.posterior.bands
    if not (noise and noise.residuals and record.summary["errors"]["coverage_by_fifth"]):
        return None
    picture = noise.residuals.picture
    figure, axes = _canvas(3.0, "prediction")
    across, counts = picture.prediction_edges, np.ma.masked_equal(picture.counts.T, 0)
    shades = LinearSegmentedColormap.from_list("rows", ["#dbe6f3", _BLUE])
    axes.pcolormesh(across, picture.residual_edges, counts, cmap=shades, norm="log")
    grid = np.linspace(across[0], across[-1], 200)
    for score, label in (-1.96, "95% prediction interval"), (1.96, None):
        normal = np.full(len(grid), score * record.summary["sigma"])
        edge = bands.quantile(grid, np.array(score)) if bands else normal
        axes.plot(grid, edge, color=_RED, linewidth=1.2, label=label)
    axes.axhline(0, color="black", linewidth=0.5)
    axes.set_ylabel("residual", fontsize=_FONT)
    _legend(figure)
    return figure


def coverage(record: Record) -> Figure | None:
    if not (shares := record.summary["errors"]["coverage_by_fifth"]):
        return None
    figure, axes = _canvas(2.2, "fifth of the predictions")
    axes.plot(range(5), shares, "o", color=_BLUE, clip_on=False)
    axes.axhline(0.95, color=_RED, linewidth=0.8, linestyle="--")
    axes.set_xticks(range(5), ["lowest", "2", "3", "4", "highest"])
    axes.set(xlim=(-0.5, 4.5), ylim=(min(0.85, min(shares) - 0.02), 1))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.yaxis.set_major_locator(MultipleLocator(0.05 if min(shares) > 0.7 else 0.2))
    axes.set_ylabel("rows covered", fontsize=_FONT)
    return figure


def residuals(record: Record) -> Figure | None:
    counts, cutoff = record.scanned.counts.histogram.copy(), record.scanned.plan.screen.cutoff
    first, last = np.searchsorted(tails.EDGES, [0.06, 1e7])
    counts[last] = counts[last:].sum()
    counts, edges = counts[first : last + 1], tails.EDGES[first : last + 2]
    if not counts.any():
        return None
    figure, axes = _canvas(2.7, "|residual|, in robust standard deviations")
    cut = edges[1:] > cutoff * (1 + 1e-9)
    for part, colour, label in (~cut, _BLUE, "kept"), (cut, _RED, "screened out"):
        if counts[part].any():
            axes.stairs(np.where(part, counts, 0), edges, fill=True, color=colour, label=label)
    top = edges[np.flatnonzero(counts)[-1] + 1]
    if cutoff < 1e7:
        axes.axvline(cutoff, color=_RED, linewidth=0.8, linestyle="--")
        top = max(top, cutoff)
    axes.set(
        xscale="log",
        yscale="log",
        xlim=(edges[0], max(2 * top, 10)),
        ylim=(0.5, max(2 * counts.max(), 10)),
    )
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_formatter(FuncFormatter(_compact))
        axis.set_minor_formatter(NullFormatter())
    axes.set_ylabel("rows", fontsize=_FONT)
    _legend(figure)
    return figure


def _compact(value: float, _: object) -> str:
    for size, suffix in (1e9, "G"), (1e6, "M"), (1e3, "k"):
        if value >= size:
            return f"{value / size:g}{suffix}"
    return f"{value:g}"


def convergence(record: Record) -> Figure | None:
    terms = record.tables["terms"]
    if "r_hat" not in terms:
        return None
    figure, axes = _canvas(2.7, "Monte Carlo error of the inclusion probability")
    axes.scatter(terms["monte_carlo_error"], terms["r_hat"], 14, _BLUE, alpha=0.7)
    axes.axhline(Convergence.R_HAT_LIMIT, color=_RED, linewidth=0.8, linestyle="--")
    axes.axvline(Convergence.ERROR_LIMIT, color=_RED, linewidth=0.8, linestyle="--")
    axes.set_ylabel("split R-hat", fontsize=_FONT)
    return figure
