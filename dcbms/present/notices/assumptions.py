"""Notices about what the answer rests on: its errors, prior, IRLS, search and settings."""

from collections.abc import Iterator

import numpy as np

from dcbms.notices import Notice
from dcbms.result.inference import Inference
from dcbms.settings import Settings
from dcbms.stats.block import LinearPredictor
from dcbms.stats.covariance.sandwich import RobustErrors
from dcbms.text import counted, listed

_OTHER_DISPERSION = 2.0  # the factor from 1 that is worth a word
_FEW_CLUSTERS = 30
_ADDED_VARIANCE = 1.1  # times the residual variance that the sandwich was measured with
_FAR_FROM_THE_MODE = 0.3  # in eta; the working weights are then off by about as much
_MUCH_UNLISTED = 0.05  # of a subset's probability


def about_the_dispersion(inference: Inference) -> Iterator[Notice]:
    """Say so if the family became a simpler one, or the dispersion is not what a user may think."""
    design, sandwich = inference.design, inference.diagnostics.sandwich
    family, nominal = design.family, design.nominal_dispersion
    if family.fallback:
        yield Notice("simpler-family", family.fallback)
    if family.estimates_dispersion:
        return
    regression = inference.estimate.regression
    excess = inference.dispersion > _OTHER_DISPERSION
    if excess and nominal.needs_no_residuals and regression.rows < 2 * regression.rank:
        yield Notice(
            "rough-dispersion",
            f"The counts vary about {inference.dispersion:,.0f} times more than the family allows,"
            f" and {counted(regression.moments.rows, 'row')} are too few to measure that well"
            f" beside {counted(len(regression.estimable), 'column')}. Terms may be selected by"
            " chance: name fewer `features`, or for Poisson counts try family='negative-binomial'.",
            serious=True,
        )
    if not (sandwich and sandwich.heteroscedastic):
        return
    dispersion = nominal.effective_weight or inference.pearson_dispersion
    if abs(np.log(max(dispersion, 1e-300))) < np.log(_OTHER_DISPERSION):
        return
    if design.weights and nominal.counted:
        if inference.settings.errors == "auto" and inference.robust_errors:
            yield Notice(
                "sampling-weights",
                f"The whole numbers in {design.weights.name!r} are taken as sampling weights. If"
                " each counts so many identical rows, set errors='classical'.",
            )
    elif not inference.robust_errors:
        yield Notice(
            "fixed-dispersion",
            f"Classical errors take the dispersion to be 1, but it is about {dispersion:.3g}, so"
            f" they are {'too small' if dispersion > 1 else 'too large'}, and the selection is"
            " wrong with them. Set errors='robust'.",
            serious=True,
        )


def about_unmodelled_clusters(inference: Inference) -> Iterator[Notice]:
    """Name the selected terms that clustered errors would overturn, by their likely clusters."""
    overturned = inference.overturned
    by_grouping: dict[str, list[str]] = {}
    for term, correlation in overturned.items():
        by_grouping.setdefault(correlation.column or correlation.variable, []).append(term)
    for grouping, terms in by_grouping.items():
        factor = max(overturned[term].moulton_factor for term in terms)
        times = f"{factor**0.5:.1f}" if len(terms) == 1 else f"up to {factor**0.5:.1f}"
        if overturned[terms[0]].column:
            remedy = f"cluster_by={grouping!r}"
        else:
            remedy = (
                f"`cluster_by` to the column that names those groups, or to {grouping!r} itself"
            )
        yield Notice(
            "unmodelled-clusters",
            f"{listed(terms)} may be selected by chance: rows with one value of {grouping!r} share"
            f" their noise, which would make the error {times} times as large. Set {remedy}.",
            serious=True,
        )


def about_residuals(inference: Inference) -> Iterator[Notice]:
    """Say so if errors or intervals are classical only because no residuals are at hand."""
    diagnostics, settings = inference.diagnostics, inference.settings
    if not diagnostics.measures_residuals and settings.errors == "auto" and not settings.classical:
        yield Notice(
            "residuals-not-measured",
            "This fit did not measure its noise, so errors are classical. Fit the table again.",
        )
    if diagnostics.residuals is None or inference.current_residuals:
        return
    stale = diagnostics.residuals.quantiles
    if stale and stale.non_normal and settings.errors != "classical":
        yield Notice(
            "stale-residuals",
            "The noise is not normal, but it was measured about other predictions than these,"
            " so prediction intervals now take it to be normal. Fit the table again to measure it,"
            " or update it with `rescan`.",
            serious=True,
        )


def about_clustered_errors(inference: Inference) -> Iterator[Notice]:
    """Say where clustered errors cannot be relied on."""
    errors, columns = inference.robust_errors, inference.settings.cluster_by
    if errors is None or not columns:
        return
    for column, groups in zip(columns, errors.sandwich.groups, strict=True):
        if groups < _FEW_CLUSTERS:
            yield Notice(
                "few-clusters",
                f"{column!r} has only {groups} groups, and clustered errors are rough with fewer"
                f" than {_FEW_CLUSTERS}. Use finer groups if those are independent too.",
            )
    yield from _about_unmeasured_errors(inference, errors)
    variance, regression = errors.fit.residual_variance, inference.estimate.regression
    if inference.design.family.quadratic:
        df_resid = regression.rows - regression.rank_of(inference.estimate.selected)
        variance = inference.residual_squares / max(df_resid, 1)
    if variance > _ADDED_VARIANCE * errors.measured_variance:
        yield Notice(
            "excluded-cluster-terms",
            "What the terms that are now left out explained counts as independent noise. If they"
            " vary by group, the errors are too small: fit the table again with these settings.",
            serious=True,
        )


def _about_unmeasured_errors(inference: Inference, errors: RobustErrors) -> Iterator[Notice]:
    """Name the selected terms whose errors are mostly classical, for want of a second cluster."""
    design, diagnostics = inference.design, inference.diagnostics
    told = {*inference.thin_support, *diagnostics.separating_terms}
    columns = np.flatnonzero(inference.estimate.selected[design.term_of])
    unmeasured = errors.narrowed_to(columns).unmeasured_shares[:-1]
    for index in np.flatnonzero(inference.estimate.selected):
        term, shares = design.terms[index], unmeasured[design.term_of[columns] == index]
        if term.name in told or not len(shares) or shares.mean() < 0.5:
            continue
        if term.name in design.clusters:
            text = (
                f"The errors of the levels of {term.name!r} are classical, since each is one group."
                " They say how well that group is known, and nothing of other groups."
            )
        else:
            text = (
                f"{term.name!r} is measured within single groups, so its errors cannot be clustered"
                " and are too small. Its effect cannot be told from whatever else sets those groups"
                " apart. Leave it out with `exclude`, or use finer groups if those are independent."
            )
        yield Notice("unclustered-errors", text, serious=term.name not in design.clusters)


def about_the_prior(inference: Inference) -> Iterator[Notice]:
    """Name the terms that are out only because of what each column is charged."""
    p_values = inference.prior_sensitive
    if not p_values:
        return
    charger = "prior" if inference.estimate.posterior.bayesian else "criterion"
    lighter = _lighter_penalty(inference)
    alternative = f", or try {lighter}" if lighter else ""
    yield Notice(
        "prior-sensitive",
        f"An F test supports {listed(p_values)} (p at most {max(p_values.values()):.0e}), but the"
        f" {charger} charges more for each column than that gains. Name such a term in `always` to"
        f" keep it{alternative}.",
    )


def _lighter_penalty(inference: Inference) -> str | None:
    """Name a setting that charges less for each column.

    Hyper-g puts g near the model's F statistic, so it charges less only if that is below the rows.
    """
    regression, settings = inference.estimate.regression, inference.settings
    columns = max(regression.rank_of(inference.estimate.selected), 1)
    explained = regression.total - inference.residual_squares
    f_is_small = explained < columns * inference.residual_squares
    takes_a_prior = settings.method in ("bma", "mpm", "hpm") and inference.design.family.quadratic
    if takes_a_prior and settings.prior != "hyper-g" and f_is_small:
        return "prior='hyper-g'"
    return None if settings.method == "aic" else "method='aic'"


def _distance_from_the_expansion(inference: Inference) -> float:
    """Return the root mean square change of eta, from the last scan's predictor to the fit's."""
    start, levels = inference.statistics.plan.predictor, inference.levels
    end = levels.completed(inference.predictor) if levels else inference.predictor
    squares, sums = (
        end.distance(start, inference.used_moments) ** 2,
        inference.statistics.level_sums,
    )
    for name, own in sums.terms.items() if sums else ():
        change = end.levels.get(name, 0) - start.levels.get(name, 0)
        squares += (own.squares * change**2).sum() / inference.used_moments.weight
    return float(np.sqrt(squares))


def about_irls(inference: Inference) -> Iterator[Notice]:
    """Say so if the likelihood was expanded too far from this fit's mode."""
    plan, irls = inference.statistics.plan, inference.statistics.irls
    if plan.family.quadratic:
        return
    if not irls.converged:
        yield Notice(
            "irls-not-converged",
            f"Newton's method did not settle in {irls.scans} scans, so the coefficients are rough."
            " Leave out features with wild values, or terms that nearly separate the rows.",
            serious=True,
        )
    distance = irls.drift
    if inference.sample_metrics is None:  # no rows were at hand to take the models to their modes
        step = _distance_from_the_expansion(inference)
        # The error of a Newton step is about half its length times the share by which it changes
        # the weights. That is its move of eta, or under a logit link |1 - 2p| times as much.
        length = step * np.sqrt(inference.used_moments.weight / inference.dispersion)
        change = step
        if plan.family.bounded and not plan.design.offset:
            even_odds = LinearPredictor(np.zeros(plan.design.width), 0.0)
            change *= np.tanh(plan.predictor.distance(even_odds, inference.used_moments) / 2)
        if length * change / 2 > 1 or step > 1:  # so by a standard error, or beyond such estimates
            distance += step
    if distance > _FAR_FROM_THE_MODE:
        yield Notice(
            "stale-expansion",
            "This fit rests on an expansion of the likelihood at an earlier one, from which its"
            f" linear prediction is {distance:.2f} away. That is too far: fit the table again, or"
            " update it with `rescan`.",
            serious=True,
        )


def about_the_search(inference: Inference) -> Iterator[Notice]:
    """Say so if the models were sampled, the chains disagree, or the median saw too few models."""
    selection = inference.estimate.selection
    if selection.search == "sampler":
        yield Notice(
            "sampled-models",
            "The models were searched by a sampler, not enumerated: probabilities carry Monte Carlo"
            " error, and a better model may exist. `draws` sets how long it runs.",
        )
    chains = selection.convergence
    if chains and not chains.converged:
        worst = inference.term_names[np.argmax(chains.r_hat + chains.error)]
        yield Notice(
            "chains-not-converged",
            f"The chains did not converge (split R-hat {chains.r_hat.max():.3f}, Monte Carlo error"
            f" {chains.error.max():.3f}, worst for {worst!r}). Raise `draws` above"
            f" {chains.draws:,}, lower `max_terms`, or leave out nearly collinear terms.",
            serious=True,
        )
    unlisted = [vote.selection.omitted for vote in inference.votes if vote.selection]
    median_of_models = inference.settings.combine == "model" and len(unlisted) > 1
    if median_of_models and np.median(unlisted) > _MUCH_UNLISTED:
        yield Notice(
            "unlisted-models",
            f"A typical subset spreads {np.median(unlisted):.0%} of its probability over models too"
            " many to list, which the median leaves out. Set `max_terms`, or use combine='pooled'.",
        )


def about_settings(inference: Inference) -> Iterator[Notice]:
    """Name settings that have no effect, or a bad one."""
    settings = inference.settings
    if settings.power_selection and settings.combine != "pooled" and settings.max_terms is None:
        yield Notice(
            "unlimited-power-selection",
            "With `power_selection`, a useless term gains R times its due in a subset's score, so"
            " nearly all are selected. Set `max_terms`, or turn it off.",
            serious=True,
        )
    for text in _unused_settings(settings):
        yield Notice("unused-setting", text)


def _unused_settings(settings: Settings) -> Iterator[str]:
    if settings.combine == "pooled" and settings.power_selection:
        yield (
            "`power_selection` has no effect with combine='pooled', which raises nothing to a"
            " power."
        )
    if settings.combine == "pooled" and settings.metric == "rkhs":
        yield (
            "metric='rkhs' has no effect with combine='pooled', which takes no median of"
            " coefficients."
        )
    if settings.prior not in ("auto", "g") and settings.method in ("aic", "bic", "spike-slab"):
        yield f"`prior` has no effect with method={settings.method!r}."
    for setting, value, hyperparameters in (
        ("prior", "conjugate", ("beta0", "sigma0")),
        ("method", "spike-slab", ("a_tau", "b_tau", "nu0")),
    ):
        changed = [
            name
            for name in hyperparameters
            if getattr(settings, name) != Settings.model_fields[name].default
        ]
        if changed and getattr(settings, setting) != value:
            yield f"{listed(changed)} has no effect without {setting}={value!r}."
