"""Warnings about the noise, and about terms whose fate rests on what is assumed."""

from collections.abc import Iterator

from dcbms.errors import Serious
from dcbms.result.inference import Inference
from dcbms.text import listed

_FEW_GROUPS = 30
_ADDED_NOISE = 1.1  # times the variance that the sandwich was measured with


def about_noise(outcome: Inference) -> Iterator[str]:
    yield from _shared(outcome)
    yield from _assumed(outcome)
    if terms := outcome.prior_sensitive:
        charger = "prior" if outcome.answer.posterior.bayesian else "criterion"
        lighter = _lighter(outcome)
        yield (
            f"An F test supports {listed(terms)} (p at most {max(terms.values()):.0e}), but the"
            f" {charger} charges more for each column than that gains."
            f" Name such a term in `always` to keep it{f', or try {lighter}' if lighter else ''}."
        )


def _lighter(outcome: Inference) -> str | None:
    """A setting that charges less for each column.

    Hyper-g puts g near the model's F statistic, so it charges less only if that is below the rows.
    """
    answer, settings = outcome.answer, outcome.settings
    columns = max(answer.regression.rank_of(answer.selected), 1)
    loose = answer.regression.total - outcome.residual < columns * outcome.residual
    takes_a_prior = settings.method in ("bma", "mpm", "hpm") and not outcome.scanned.expansion
    if takes_a_prior and settings.prior != "hyper-g" and loose:
        return "prior='hyper-g'"
    return None if settings.method == "aic" else "method='aic'"


def _shared(outcome: Inference) -> Iterator[str]:
    by_group: dict[str, list[str]] = {}
    for term, shared in outcome.overturned.items():
        by_group.setdefault(shared.column or shared.variable, []).append(term)
    for group, terms in by_group.items():
        factor = max(outcome.overturned[term].factor for term in terms)
        named = outcome.overturned[terms[0]].column
        remedy = f"cluster_by={group!r}" if named else "`cluster_by` to the column of those groups"
        yield Serious(
            f"{listed(terms)} may be selected by chance: rows with one value of {group!r} share"
            f" their noise, which would make the error {'up to ' * (len(terms) > 1)}"
            f"{factor**0.5:.1f} times as large. Set {remedy}."
        )


def _assumed(outcome: Inference) -> Iterator[str]:
    errors, noise, settings = outcome.errors, outcome.scanned.noise, outcome.settings
    if noise is None and settings.errors == "auto" and not settings.classical:
        yield "This fit did not measure its noise, so errors are classical. Fit the table again."
    stale = noise and noise.residuals and not outcome.residuals and noise.residuals.bands
    if stale and stale.needed and settings.errors != "classical":
        yield Serious(
            "The noise is not normal, but it was measured about other predictions than these,"
            " so prediction intervals now take it to be normal. Fit the table again to measure it."
        )
    if errors is None:
        return
    for column, groups in zip(settings.cluster_by, errors.sandwich.groups, strict=True):
        if groups < _FEW_GROUPS:
            yield (
                f"{column!r} has only {groups} groups, and clustered errors are rough with fewer"
                f" than {_FEW_GROUPS}. Use finer groups if those are independent too."
            )
    if (
        settings.cluster_by
        and errors.fit.residual_variance > _ADDED_NOISE * errors.sandwich.residual_variance
    ):
        yield Serious(
            "What the excluded terms explained now counts as independent noise. If they vary by"
            " group, the errors are too small: fit the table again without them."
        )
