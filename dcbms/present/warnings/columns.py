"""Warnings about columns that cannot be told apart, and about exact and very close fits."""

from collections.abc import Iterator

import numpy as np

from dcbms.errors import Serious
from dcbms.result.inference import Inference
from dcbms.stats.select.evidence import Criterion
from dcbms.stats.select.models import solve
from dcbms.text import counted, listed

_NAMED_SETS = 4
_CANCELLING = 10.0  # a term's effect, in standard deviations of the target


def about_columns(outcome: Inference) -> Iterator[str]:
    data, design = outcome.answer.regression, outcome.scanned.plan.design
    names = np.array(design.model_names)
    single = [t.name for i, t in enumerate(design.terms) if i not in design.term_of]
    if constant := single + names[data.constant].tolist():
        yield f"Left out {listed(constant)}: constant in the rows used."
    useless = np.setdiff1d(np.flatnonzero(~data.constant), data.estimable)
    if len(useless):
        yield (
            f"Left out {listed(names[useless].tolist())}: an exact combination of columns that"
            " come with it in every model (its own term's, its parents' or those of `always`)."
        )
    yield from _about_aliases(outcome)
    if data.most_columns < len(data.estimable):
        yield (
            f"{counted(data.moments.rows, 'row')} cannot support all {len(data.estimable):,}"
            " columns, so"
            f" only models of up to {data.most_columns:,} were considered."
        )


def _about_aliases(outcome: Inference) -> Iterator[str]:
    data, selected, names = outcome.answer.regression, outcome.answer.selected, outcome.term_names
    aliases = data.aliases
    if copies := sorted(aliases.copies, key=lambda terms: not selected[terms].any()):
        yield (
            f"Exact copies of each other: {_sets([names[terms].tolist() for terms in copies])}."
            " Copies share one probability and one effect, and at most one is selected. Keep one"
            " of each with `exclude`."
        )
    # Other aliasing is worth a word only where it leaves the answer open.
    spanned = aliases.spans(selected) & ~selected & (outcome.answer.selection.inclusion > 0.1)
    for terms in copies:
        spanned[terms] &= not selected[terms].any()
    if spanned.any() and not data.saturated:
        yield (
            f"The selected terms add up exactly to {listed(names[spanned].tolist())}, so other"
            " choices fit just as well and share the probability. Settle it with `exclude`."
        )
    shared = (aliases.null_space(selected) ** 2).sum(axis=1) > 1e-8
    if shared.any():
        columns = np.array(outcome.scanned.plan.design.model_names)[data.estimable[shared]]
        yield (
            f"The rows cannot tell apart the effects of {listed(columns.tolist())}, which are exact"
            " combinations of each other. Their joint effect is spread over them, so do not read"
            " their coefficients one by one."
        )


def _sets(sets: list[list[str]]) -> str:
    more = f"; and {counted(len(sets) - _NAMED_SETS, 'more set')}" * (len(sets) > _NAMED_SETS)
    return "; ".join(map(listed, sets[:_NAMED_SETS])) + more


def about_the_fit(outcome: Inference) -> Iterator[str]:
    data, residual, s = outcome.answer.regression, outcome.residual, outcome.settings
    exact = residual <= max(10 * data.floor, 1e-24 * data.total)
    if exact:
        yield Serious(
            "The fit is exact: the selected terms give the target to rounding error. Check that the"
            " target was not computed from them."
        )
    fixed_g = s.prior == "g" or (s.prior == "auto" and s.classical)
    close = data.total / data.moments.rows > 0.5 * residual
    if fixed_g and close and s.method in ("bma", "mpm", "hpm"):
        yield Serious(
            "The fit is so close that the g prior's shrinkage inflates sigma and the intervals, and"
            f" can hide weaker terms. prior={'hyper-g' if s.classical else 'auto'!r} adapts to it."
        )
    if not exact and len(cancelling := _cancelling(outcome)) > 1:
        yield Serious(
            f"The effects of {listed(cancelling)} nearly cancel: each is over {_CANCELLING:g} times"
            " the target's spread. Do not read their coefficients one by one, or predict rows in"
            " which they are related differently. Centre a column before taking its powers, or use"
            " the difference of near twins."
        )


def _cancelling(outcome: Inference) -> list[str]:
    """Selected terms that each move the prediction far more than the target ever moves."""
    data = outcome.answer.regression
    fit = next(solve(Criterion(data, "bic"), outcome.answer.selected[None]))
    columns, estimate = fit.columns[0], fit.estimate[0]
    terms = data.term_of[columns]
    within = data.gram.features[np.ix_(columns, columns)] * (terms[:, None] == terms)
    squares = np.bincount(terms, estimate * (within @ estimate), data.space.terms)
    return list(outcome.term_names[squares > _CANCELLING**2 * data.total])
