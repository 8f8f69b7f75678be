"""The plots of a fit, as matplotlib figures. They are narrow, so that they read on a phone.

There are two kinds: those of the whole fit, each of which is None where the fit has nothing to
show, and one for the effect of each selected term. Names come from the user's table, so they are
never parsed as mathtext.
"""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, ListedColormap
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import (
    FuncFormatter,
    MaxNLocator,
    MultipleLocator,
    NullFormatter,
    PercentFormatter,
)

from dcbms.analysis.effects import effect_table, effects_at, on_table_scale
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
    short_label,
)
from dcbms.present.sentences import format_number, format_probability, ranked_terms
from dcbms.result.fit_result import FitResult
from dcbms.stats.combine.outlying import FAR
from dcbms.stats.posterior import Convergence
from dcbms.stats.screen import tails
from dcbms.terms.design import Term

MAX_ROWS = 25  # terms, columns or levels in one plot, which then still fits on a screen
_MAX_MODELS = 8  # columns of the grid of the best models
_MAX_EFFECT_PLOTS = 12  # terms that get a plot of their own
_MAX_CURVES = 6  # in the plot of an interaction; more could not be told apart


def all_plots(result: FitResult) -> dict[str, Figure]:
    """Draw every plot that has something to show. A term's own is named "effect of <term>"."""
    by_term = {f"effect of {name}": figure for name, figure in effect_plots(result).items()}
    return whole_fit_plots(result) | by_term


def whole_fit_plots(result: FitResult) -> dict[str, Figure]:
    """Draw the plots that describe the whole fit, by name, without those that would be empty."""
    figures = {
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


def effect_plots(result: FitResult) -> dict[str, Figure]:
    """Draw each selected term's effect, by the term's name and with the largest effects first.

    A spline shares one plot with the linear term of the same variable.
    """
    terms = {term.name: term for term in result.design.terms}
    ranked = ranked_terms(result)
    linear_terms: dict[str, Term] = {}
    for name in ranked.index[ranked["selected"]]:
        linear = terms[name].base
        linear_terms[linear.name] = linear
    shown = list(linear_terms.values())[:_MAX_EFFECT_PLOTS]
    return {term.name: _plot_effect(result, term) for term in shown}


def standardised_coefficients(result: FitResult) -> pd.DataFrame:
    """Scale the selected terms' coefficients by their columns' standard deviations.

    The columns are mean, lower, upper and least_squares, and the largest |mean| comes first.
    """
    table = result.tables["coefficients"]
    table = table[table["term"].isin(result.summary["selected"]) & (table["column_sd"] > 0)]
    scaled = table[["mean", "lower", "upper", "least_squares"]].mul(table["column_sd"], axis=0)
    return scaled.iloc[np.argsort(-scaled["mean"].abs().to_numpy(), kind="stable")]


# The plots of the whole fit


def _plot_inclusion(result: FitResult) -> Figure:
    """Draw each term's inclusion probability as a bar, with a tick at its prior probability."""
    terms = ranked_terms(result).head(MAX_ROWS)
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
    if table.empty or not result.family.quadratic:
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
    """Draw a grid of terms by the most probable models, filled where a model has the term."""
    best = result.tables["models"].head(_MAX_MODELS)
    models = [set(terms) for terms in best["terms"]]
    names = [name for name in ranked_terms(result).index if any(name in model for model in models)]
    if not names:
        return None
    if len(names) > MAX_ROWS:  # the terms that tell the models apart come first
        by_interest = sorted(names, key=lambda name: all(name in model for model in models))
        shown = set(by_interest[:MAX_ROWS])
        names = [name for name in names if name in shown]
    figure, axes = new_figure_with_rows(
        names, "each model's probability, best first", extra_height=0.3
    )
    axes.pcolormesh(
        np.arange(len(models) + 1) - 0.5,
        np.arange(len(names) + 1) - 0.5,
        np.array([[name in model for model in models] for name in names]),
        cmap=ListedColormap(["#eef1f4", BLUE]),
        vmin=0,
        vmax=1,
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


# The plot of one term's effect


def _plot_effect(result: FitResult, term: Term) -> Figure:
    """Draw a term's effect and its 95% interval over the binned partial residuals.

    The term's first numeric variable runs along the x axis. A term without one gets a row for each
    level.
    """
    table = effect_table(result, term)
    effect_label = "effect"
    if result.family.link.multiplicative:
        effect_label += f" on the {result.family.wording.effect_scale}"
    partial_residuals = _partial_residuals(result, term)
    variables = dict.fromkeys(term.variables)
    numeric = [place for place, variable in enumerate(variables) if not variable.categorical]
    if not numeric:
        return _plot_effect_by_level(table, partial_residuals, effect_label)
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


def _partial_residuals(result: FitResult, term: Term) -> "pd.Series[float] | None":
    """Add each bin's mean residual to the term's effect at the bin's centre.

    The index holds the centres, on the variable's own scale. A term without bins gives None.
    """
    binned = result.diagnostics.binned.get(term.name)
    if binned is None or len(binned.centres) == 0:
        return None
    centres = np.array(binned.centres)
    if term.categorical:
        centres = np.rint(centres)
    effect, _ = effects_at(result, term, {term.name: centres})
    return pd.Series(effect + binned.residuals, on_table_scale(term.variables[0], centres))


def _plot_effect_by_level(
    table: pd.DataFrame, partial_residuals: "pd.Series[float] | None", x_label: str
) -> Figure:
    if len(table) > MAX_ROWS:  # the two extremes, and evenly between them
        shown = np.linspace(0, len(table) - 1, MAX_ROWS, dtype=int)
        table = table.sort_values("effect").iloc[shown]
        x_label += f", in {MAX_ROWS} of the levels"
    names = [", ".join(key) if isinstance(key, tuple) else key for key in table.index]
    figure, axes = new_figure_with_rows(names, x_label)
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
