"""The pictures of a fit, as matplotlib figures. They are narrow, so that they read on a phone."""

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
from dcbms.present.canvas import (
    BLUE,
    FONT,
    GREY,
    MOST_ROWS,
    RED,
    add_legend,
    canvas,
    labelled_rows,
    plain,
)
from dcbms.present.effect_plots import effect_plots
from dcbms.result.fit_result import FitResult
from dcbms.stats.combine.outlying import FAR
from dcbms.stats.posterior import Convergence
from dcbms.stats.screen import tails


def all_plots(record: FitResult) -> dict[str, Figure]:
    """Those that have something to show. A term's own is named "effect of" the term."""
    own = {f"effect of {name}": figure for name, figure in effect_plots(record).items()}
    return fixed_plots(record) | own


def fixed_plots(record: FitResult) -> dict[str, Figure]:
    """The pictures of the whole fit."""
    plots = {
        "inclusion": inclusion,
        "effects": effects,
        "models": models,
        "subsets": subsets,
        "intervals": intervals,
        "coverage": coverage,
        "calibration": calibration,
        "residuals": residuals,
        "robustness": robustness,
        "convergence": convergence,
    }
    return {name: figure for name, plot in plots.items() if (figure := plot(record))}


def inclusion(record: FitResult) -> Figure:
    terms = sentences.ranked_terms(record).head(MOST_ROWS)
    what = (
        "inclusion probability" if record.posterior.bayesian else "weight of models with the term"
    )
    figure, axes = labelled_rows(terms.index, what)
    colours = np.where(terms["selected"], BLUE, GREY).tolist()
    axes.barh(range(len(terms)), terms["inclusion_probability"], 0.7, color=colours)
    axes.scatter(
        terms["prior_probability"], range(len(terms)), marker="|", color="black", linewidths=1
    )
    axes.set(xlim=(0, 1), xticks=[0, 0.5, 1])
    return figure


def standardised(record: FitResult) -> pd.DataFrame:
    """The selected terms' largest coefficients, each times its column's standard deviation."""
    table = record.tables["coefficients"]
    table = table[table["term"].isin(record.summary["selected"]) & (table["column_sd"] > 0)]
    scaled = table[["mean", "lower", "upper", "least_squares"]].mul(table["column_sd"], axis=0)
    return scaled.iloc[np.argsort(-scaled["mean"].abs().to_numpy(), kind="stable")]


def _effect_rows(table: pd.DataFrame, extra: float = 0) -> tuple[Figure, Axes]:
    figure, axes = labelled_rows(table.index, "change for one SD", extra)
    axes.axvline(0, color=GREY, linewidth=0.8)
    return figure, axes


def effects(record: FitResult) -> Figure | None:
    if (table := standardised(record).head(MOST_ROWS)).empty:
        return None
    figure, axes = _effect_rows(table)
    axes.hlines(range(len(table)), table["lower"], table["upper"], BLUE, linewidth=2)
    axes.plot(table["mean"], range(len(table)), "o", color=BLUE, markersize=4)
    return figure


def robustness(record: FitResult) -> Figure | None:
    table = standardised(record).head(MOST_ROWS)
    if table.empty or record.summary["family"] != "gaussian":
        return None
    figure, axes = _effect_rows(table, 0.3)
    rows = range(len(table))
    axes.hlines(rows, table["mean"], table["least_squares"], GREY, linewidth=1)
    axes.plot(table["mean"], rows, "o", color=BLUE, markersize=5, label="this fit")
    axes.plot(
        table["least_squares"], rows, "x", color=RED, markersize=6, label="least squares, all rows"
    )
    add_legend(figure)
    return figure


def models(record: FitResult) -> Figure | None:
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
    figure, axes = labelled_rows(names, "each model's probability, best first", 0.3)
    grid = np.array([[name in each for each in sets] for name in names])
    edges = np.arange(len(sets) + 1) - 0.5, np.arange(len(names) + 1) - 0.5
    colours = ListedColormap(["#eef1f4", BLUE])
    axes.pcolormesh(*edges, grid, cmap=colours, vmin=0, vmax=1, edgecolors="white", linewidth=1.5)
    axes.set_xticks(
        range(len(sets)), [sentences.chance(p) for p in best["probability"]], rotation=90
    )
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    return figure


def subsets(record: FitResult) -> Figure | None:
    table = record.tables["subsets"].dropna(subset="distance")
    if len(table) < 3:
        return None
    figure, axes = canvas(2.7, "subset")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    distance, far = table["distance"].clip(upper=1e9), table["distance"] > FAR
    axes.scatter(table.index[~far], distance[~far], 14, BLUE, label="near", clip_on=False)
    if far.any():
        label = "rejected" if table["rejected"].any() else "far"
        axes.scatter(table.index[far], distance[far], 26, RED, marker="x", label=label)
    axes.axhline(FAR, color=RED, linewidth=0.8, linestyle="--")
    axes.set_yscale("symlog", linthresh=1, linscale=0.5)
    axes.set_ylim(0, 3 * max(distance.max(), FAR))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: plain(value)))
    axes.set_ylabel("distance from the median", fontsize=FONT)
    add_legend(figure)
    return figure


def intervals(record: FitResult) -> Figure | None:
    """Residuals against predictions, with the band of the 95% prediction interval."""
    noise, bands = record.statistics.noise, record.posterior.residual_quantiles
    if not (noise and noise.residuals and record.summary["errors"]["coverage_by_fifth"]):
        return None
    picture = noise.residuals.picture
    figure, axes = canvas(3.0, "prediction")
    across, counts = picture.prediction_edges, np.ma.masked_equal(picture.counts.T, 0)
    shades = LinearSegmentedColormap.from_list("rows", ["#dbe6f3", BLUE])
    axes.pcolormesh(across, picture.residual_edges, counts, cmap=shades, norm="log")
    grid = np.linspace(across[0], across[-1], 200)
    for score, label in (-1.96, "95% prediction interval"), (1.96, None):
        normal = np.full(len(grid), score * record.summary["sigma"])
        edge = bands.quantile(grid, np.array(score)) if bands else normal
        axes.plot(grid, edge, color=RED, linewidth=1.2, label=label)
    axes.axhline(0, color="black", linewidth=0.5)
    axes.set_ylabel("residual", fontsize=FONT)
    add_legend(figure)
    return figure


def coverage(record: FitResult) -> Figure | None:
    if not (shares := record.summary["errors"]["coverage_by_fifth"]):
        return None
    figure, axes = canvas(2.2, "fifth of the predictions")
    axes.plot(range(5), shares, "o", color=BLUE, clip_on=False)
    axes.axhline(0.95, color=RED, linewidth=0.8, linestyle="--")
    axes.set_xticks(range(5), ["lowest", "2", "3", "4", "highest"])
    axes.set(xlim=(-0.5, 4.5), ylim=(min(0.85, min(shares) - 0.02), 1))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.yaxis.set_major_locator(MultipleLocator(0.05 if min(shares) > 0.7 else 0.2))
    axes.set_ylabel("rows covered", fontsize=FONT)
    return figure


def calibration(record: FitResult) -> Figure | None:
    if not (points := (record.summary["in_sample"] or {}).get("calibration")):
        return None
    what = "probability" if record.summary["family"] == "binomial" else "count"
    figure, axes = canvas(3.0, f"mean predicted {what}")
    top = 1.05 * max(*points["predicted"], *points["observed"])
    axes.plot([0, top], [0, top], color=RED, linewidth=0.8, linestyle="--")
    axes.plot(points["predicted"], points["observed"], "o", color=BLUE, clip_on=False)
    axes.set_ylabel("mean observed", fontsize=FONT)
    return figure


def residuals(record: FitResult) -> Figure | None:
    if record.summary["family"] == "binomial":
        return None
    counts, cutoff = record.statistics.counts.histogram.copy(), record.statistics.plan.screen.cutoff
    first, last = np.searchsorted(tails.EDGES, [0.06, 1e7])
    counts[last] = counts[last:].sum()
    counts, edges = counts[first : last + 1], tails.EDGES[first : last + 2]
    if not counts.any():
        return None
    figure, axes = canvas(2.7, "|residual|, in robust standard deviations")
    cut = edges[1:] > cutoff * (1 + 1e-9)
    for part, colour, label in (~cut, BLUE, "kept"), (cut, RED, "screened out"):
        if counts[part].any():
            axes.stairs(np.where(part, counts, 0), edges, fill=True, color=colour, label=label)
    top = edges[np.flatnonzero(counts)[-1] + 1]
    if cutoff < 1e7:
        axes.axvline(cutoff, color=RED, linewidth=0.8, linestyle="--")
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
    axes.set_ylabel("rows", fontsize=FONT)
    add_legend(figure)
    return figure


def _compact(value: float, _: object) -> str:
    for size, suffix in (1e9, "G"), (1e6, "M"), (1e3, "k"):
        if value >= size:
            return f"{value / size:g}{suffix}"
    return f"{value:g}"


def convergence(record: FitResult) -> Figure | None:
    terms = record.tables["terms"]
    if "r_hat" not in terms:
        return None
    figure, axes = canvas(2.7, "Monte Carlo error of the inclusion probability")
    axes.scatter(terms["monte_carlo_error"], terms["r_hat"], 14, BLUE, alpha=0.7)
    axes.axhline(Convergence.R_HAT_LIMIT, color=RED, linewidth=0.8, linestyle="--")
    axes.axvline(Convergence.ERROR_LIMIT, color=RED, linewidth=0.8, linestyle="--")
    axes.set_ylabel("split R-hat", fontsize=FONT)
    return figure
