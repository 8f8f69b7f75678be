"""The plots of a fit, as matplotlib figures. They are narrow, so that they read on a phone.

This module lists them all, and draws the diagnostics, each of which is None where the fit has
nothing to show. A number and its curve are one term in every plot. Names come from the user's
table, so they are never parsed as mathtext.
"""

from collections import Counter

import numpy as np
import pandas as pd
from matplotlib.colors import LinearSegmentedColormap, ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import (
    FuncFormatter,
    MaxNLocator,
    MultipleLocator,
    NullFormatter,
    PercentFormatter,
)

from dcbms.analysis.effects import fitted_effects
from dcbms.analysis.importance import Importance
from dcbms.present.answer_plots import plot_path, plot_shares
from dcbms.present.batch_plot import plot_batches
from dcbms.present.drawing import (
    BLUE,
    FONT_SIZE,
    GREY,
    RED,
    add_legend,
    draw_estimates,
    format_log_tick,
    format_tick,
    mark_zero,
    new_figure,
    new_figure_with_rows,
)
from dcbms.present.effect_plots import effect_plots
from dcbms.present.figures import format_probability
from dcbms.present.sentences import ranked_terms
from dcbms.result.fit_result import FitResult
from dcbms.stats.combine.outlying import FAR
from dcbms.stats.posterior import Convergence
from dcbms.stats.screen import tails

MAX_ROWS = 25  # terms or columns in one plot, which then still fits on a screen
_MAX_MODELS = 8  # columns of the grid of the best models
_ESTIMATES = ["mean", "lower", "upper", "least_squares"]


def all_plots(result: FitResult) -> dict[str, Figure]:
    """Draw every plot that has something to show. A term's own is named "effect of <term>"."""
    essential, others = effect_plots(result)
    by_term = {f"effect of {name}": figure for name, figure in (essential | others).items()}
    return whole_fit_plots(result) | by_term


def whole_fit_plots(result: FitResult) -> dict[str, Figure]:
    """Draw the plots that describe the whole fit, by name, without those that would be empty."""
    figures = {
        "shares": plot_shares(result),
        "path": plot_path(result),
        "inclusion": _plot_inclusion(result),
        "effects": _plot_coefficients(result),
        "models": _plot_models(result),
        "batches": plot_batches(result),
        "subsets": _plot_subsets(result),
        "intervals": _plot_intervals(result),
        "coverage": _plot_coverage(result),
        "calibration": _plot_calibration(result),
        "residuals": _plot_residuals(result),
        "robustness": _plot_robustness(result),
        "convergence": _plot_convergence(result),
    }
    return {name: figure for name, figure in figures.items() if figure is not None}


def standardised_coefficients(result: FitResult) -> pd.DataFrame:
    """Scale the selected terms' coefficients by their columns' standard deviations.

    The columns are mean, lower, upper and least_squares, and the largest |mean| comes first.
    """
    importance, design = Importance.of(result), result.design
    table = result.model_coefficients
    plain = (importance.selected & ~importance.curved)[design.term_of]
    scaled = table[_ESTIMATES].mul(table["column_sd"], axis=0)[plain & table["column_sd"].gt(0)]
    curves = importance.leaders(importance.curved)
    if curves:
        rows = [_standardised_curve(result, table, place) for place in curves]
        names = [f"{name} (curve)" for name in importance.names[curves]]
        scaled = pd.concat([scaled, pd.DataFrame(rows, names, _ESTIMATES)])
    return scaled.iloc[np.argsort(-scaled["mean"].abs().to_numpy(), kind="stable")]


def _standardised_curve(result: FitResult, slopes: pd.DataFrame, place: int) -> list[float]:
    """Treat the fitted curve of a term as one column, so that its coefficient is its spread."""
    importance, effects, design = Importance.of(result), fitted_effects(result), result.design
    own = (importance.selected & (importance.submodels.base_of == place))[design.term_of]
    columns = np.ix_(design.model_columns[own], design.model_columns[own])
    mean = slopes["mean"].to_numpy()[own]
    contrast = effects.rows.cross[columns] @ mean / effects.rows.weight
    spread = np.sqrt(max(contrast @ mean, 1e-300))
    error = np.sqrt(max(contrast @ effects.covariance[columns] @ contrast, 0)) / spread
    half_width = result.posterior.coefficient_half_width(0.95) * error
    least_squares = contrast @ slopes["least_squares"].to_numpy()[own] / spread
    return [spread, spread - half_width, spread + half_width, least_squares]


def ranked_base_terms(result: FitResult) -> pd.DataFrame:
    """Rank the terms but for the curves, each of which is only ever in a model with its base."""
    curves = [term.name for term in result.design.terms if term.nonlinear]
    return ranked_terms(result).drop(curves)


# The plots of the whole fit


def _plot_inclusion(result: FitResult) -> Figure:
    """Draw each term's inclusion probability as a bar, with a tick at its prior probability."""
    terms = ranked_base_terms(result).head(MAX_ROWS)
    x_label = (
        "inclusion probability" if result.posterior.bayesian else "weight of models with the term"
    )
    figure, axes = new_figure_with_rows(terms.index, x_label)
    rows = range(len(terms))
    colours = np.where(terms["selected"], BLUE, GREY).tolist()
    axes.barh(rows, terms["inclusion_probability"], 0.7, color=colours)
    axes.scatter(terms["prior_probability"], rows, marker="|", color="black", linewidths=1)
    axes.set(xlim=(0, 1), xticks=[0, 0.5, 1])
    return figure


def _plot_coefficients(result: FitResult) -> Figure | None:
    """Draw the standardised coefficients with their 95% intervals."""
    table = standardised_coefficients(result).head(MAX_ROWS)
    if table.empty:
        return None
    figure, axes = new_figure_with_rows(table.index, "change for one SD")
    mark_zero(axes)
    draw_estimates(axes, table, "mean")
    return figure


def _plot_robustness(result: FitResult) -> Figure | None:
    """Draw the standardised coefficients beside those of least squares on all rows."""
    table = standardised_coefficients(result).head(MAX_ROWS)
    if table["least_squares"].isna().all():
        return None
    figure, axes = new_figure_with_rows(table.index, "change for one SD", extra_height=0.3)
    mark_zero(axes)
    rows = range(len(table))
    axes.hlines(rows, table["mean"], table["least_squares"], GREY, linewidth=1)
    axes.plot(table["mean"], rows, "o", color=BLUE, markersize=5, label="this fit")
    axes.plot(
        table["least_squares"], rows, "x", color=RED, markersize=6, label="least squares, all rows"
    )
    add_legend(figure)
    return figure


def _plot_models(result: FitResult) -> Figure | None:
    """Draw a grid of terms by the most probable models, filled where a model has the term.

    A cell is darker if the model has the term's curve too.
    """
    best = result.tables["models"].head(_MAX_MODELS)
    importance = Importance.of(result)
    base_of = dict(
        zip(importance.names, importance.names[importance.submodels.base_of], strict=True)
    )
    models = [Counter(base_of[name] for name in terms) for terms in best["terms"]]
    names = [
        name for name in ranked_base_terms(result).index if any(name in each for each in models)
    ]
    if not names:
        return None
    if len(names) > MAX_ROWS:  # the terms that tell the models apart come first
        by_interest = sorted(names, key=lambda name: len({each[name] for each in models}) == 1)
        shown = set(by_interest[:MAX_ROWS])
        names = [name for name in names if name in shown]
    figure, axes = new_figure_with_rows(
        names, "each model's probability, best first", extra_height=0.3
    )
    axes.pcolormesh(
        np.arange(len(models) + 1) - 0.5,
        np.arange(len(names) + 1) - 0.5,
        np.array([[model[name] for model in models] for name in names]),
        cmap=ListedColormap(["#eef1f4", BLUE, "#12335a"]),
        vmin=0,
        vmax=2,
        edgecolors="white",
        linewidth=1.5,
    )
    probabilities = [format_probability(p) for p in best["probability"]]
    axes.set_xticks(range(len(models)), probabilities, rotation=90)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    return figure


def _plot_subsets(result: FitResult) -> Figure | None:
    """Draw each subset's distance from the subsets' median, and the limit for an outlying one."""
    table = result.tables["subsets"].dropna(subset="distance")
    if len(table) < 3:
        return None
    figure, axes = new_figure(2.7, "subset")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    distance = table["distance"].clip(upper=1e9)
    far = table["distance"] > FAR
    axes.scatter(table.index[~far], distance[~far], 14, BLUE, label="near", clip_on=False)
    if far.any():
        label = "rejected" if table["rejected"].any() else "far"
        axes.scatter(table.index[far], distance[far], 26, RED, marker="x", label=label)
    axes.axhline(FAR, color=RED, linewidth=0.8, linestyle="--")
    axes.set_yscale("symlog", linthresh=1, linscale=0.5)
    axes.set_ylim(0, 3 * max(distance.max(), FAR))
    axes.yaxis.set_major_formatter(FuncFormatter(format_tick))
    axes.set_ylabel("distance from the median", fontsize=FONT_SIZE)
    add_legend(figure)
    return figure


def _plot_intervals(result: FitResult) -> Figure | None:
    """Draw a histogram of residuals against predictions, under the 95% prediction interval."""
    residuals = result.diagnostics.residuals
    if not (residuals and result.summary["errors"]["coverage_by_fifth"]):
        return None
    histogram = residuals.histogram
    figure, axes = new_figure(3.0, "prediction")
    axes.pcolormesh(
        histogram.prediction_edges,
        histogram.residual_edges,
        np.ma.masked_equal(histogram.counts.T, 0),
        cmap=LinearSegmentedColormap.from_list("rows", ["#dbe6f3", BLUE]),
        norm="log",
    )
    predictions = np.linspace(histogram.prediction_edges[0], histogram.prediction_edges[-1], 200)
    quantiles = result.posterior.residual_quantiles
    for z_score, label in (-1.96, "95% prediction interval"), (1.96, None):
        if quantiles:
            bound = quantiles.quantile(predictions, np.array(z_score))
        else:
            bound = np.full(len(predictions), z_score * result.summary["sigma"])
        axes.plot(predictions, bound, color=RED, linewidth=1.2, label=label)
    axes.axhline(0, color="black", linewidth=0.5)
    axes.set_ylabel("residual", fontsize=FONT_SIZE)
    add_legend(figure)
    return figure


def _plot_coverage(result: FitResult) -> Figure | None:
    """Draw the share of rows inside their 95% prediction interval, by fifth of the predictions."""
    shares = result.summary["errors"]["coverage_by_fifth"]
    if not shares:
        return None
    figure, axes = new_figure(2.2, "fifth of the predictions")
    axes.plot(range(5), shares, "o", color=BLUE, clip_on=False)
    axes.axhline(0.95, color=RED, linewidth=0.8, linestyle="--")
    axes.set_xticks(range(5), ["lowest", "2", "3", "4", "highest"])
    axes.set(xlim=(-0.5, 4.5), ylim=(min(0.85, min(shares) - 0.02), 1))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.yaxis.set_major_locator(MultipleLocator(0.05 if min(shares) > 0.7 else 0.2))
    axes.set_ylabel("rows covered", fontsize=FONT_SIZE)
    return figure


def _plot_calibration(result: FitResult) -> Figure | None:
    """Draw the mean observed target against the mean prediction, by tenth of the predictions."""
    points = (result.summary["in_sample"] or {}).get("calibration")
    if not points:
        return None
    figure, axes = new_figure(3.0, f"mean predicted {result.family.wording.mean}")
    top = 1.05 * max(*points["predicted"], *points["observed"])
    axes.plot([0, top], [0, top], color=RED, linewidth=0.8, linestyle="--")
    axes.plot(points["predicted"], points["observed"], "o", color=BLUE, clip_on=False)
    axes.set_ylabel("mean observed", fontsize=FONT_SIZE)
    return figure


def _plot_residuals(result: FitResult) -> Figure | None:
    """Draw the screen's histogram of absolute scaled residuals, with its cutoff."""
    if result.family.bounded and not np.isfinite(result.statistics.plan.screen.cutoff):
        return None
    smallest, largest = 0.06, 1e7  # the range that is drawn; the last bin takes all that is larger
    first, last = np.searchsorted(tails.EDGES, [smallest, largest])
    counts = result.statistics.counts.histogram.copy()
    counts[last] = counts[last:].sum()
    counts = counts[first : last + 1]
    if not counts.any():
        return None
    edges = tails.EDGES[first : last + 2]
    cutoff = result.statistics.plan.screen.cutoff
    figure, axes = new_figure(2.7, "|residual|, in robust standard deviations")
    screened = edges[1:] > cutoff * (1 + 1e-9)
    for bins, colour, label in (~screened, BLUE, "kept"), (screened, RED, "screened out"):
        if counts[bins].any():
            axes.stairs(np.where(bins, counts, 0), edges, fill=True, color=colour, label=label)
    right = edges[np.flatnonzero(counts)[-1] + 1]
    if cutoff < largest:
        axes.axvline(cutoff, color=RED, linewidth=0.8, linestyle="--")
        right = max(right, cutoff)
    axes.set(
        xscale="log",
        yscale="log",
        xlim=(edges[0], max(2 * right, 10)),
        ylim=(0.5, max(2 * counts.max(), 10)),
    )
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_formatter(FuncFormatter(format_log_tick))
        axis.set_minor_formatter(NullFormatter())
    axes.set_ylabel("rows", fontsize=FONT_SIZE)
    add_legend(figure)
    return figure


def _plot_convergence(result: FitResult) -> Figure | None:
    """Draw each term's split R-hat against its Monte Carlo error, with the limits of both."""
    terms = result.tables["terms"]
    if "r_hat" not in terms:
        return None
    figure, axes = new_figure(2.7, "Monte Carlo error of the inclusion probability")
    axes.scatter(terms["monte_carlo_error"], terms["r_hat"], 14, BLUE, alpha=0.7)
    axes.axhline(Convergence.R_HAT_LIMIT, color=RED, linewidth=0.8, linestyle="--")
    axes.axvline(Convergence.ERROR_LIMIT, color=RED, linewidth=0.8, linestyle="--")
    axes.set_ylabel("split R-hat", fontsize=FONT_SIZE)
    return figure
