"""Newton's method for a family: where it starts, and the scans that take it to the mode."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dcbms.arrays import Floats
from dcbms.errors import DcbmsError, Serious
from dcbms.limits import LIMITS
from dcbms.passes.plan import ScanPlan
from dcbms.result.expansion import IrlsState
from dcbms.settings import Settings
from dcbms.stats.block import HUGE, Block
from dcbms.stats.combine.answer import compare_subsets
from dcbms.stats.combine.outlying import SubsetComparison
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.families.base import Binomial, Family
from dcbms.stats.families.likelihood import Likelihood
from dcbms.stats.families.selection import PenalisedLikelihood, comparable
from dcbms.stats.moments import Moments, merged
from dcbms.stats.screen.robust_fit import Pilot
from dcbms.stats.screen.rule import Screen
from dcbms.stats.select.method import Method
from dcbms.terms.design import Design
from dcbms.text import listed
from dcbms.workflow.fit.covariance import NewRows, UsedRows
from dcbms.workflow.plan.method import make_method

_CLOSE_ENOUGH = 2e-3  # Newton's own error, in standard errors; the sample then mends most of that
_EXACT_MOVE = 1e-6  # where the sample is the table, the moments themselves must be at the mode
_EVENTS_A_COLUMN = 5  # a glimpse with fewer gives a worse start than the intercept alone
_FOLLOWS = 5.0  # the gain in log likelihood that shows far feature values to be real


def method_for(design: Design, settings: Settings) -> Method:
    """The method that the settings name, which in a family scores models by their likelihood."""
    method = make_method(design, settings)
    if design.family is None:
        return method
    settings.changed({"family": design.family.name})  # `auto` must suit the other settings too
    return replace(
        method.closed_form, evidence=partial(PenalisedLikelihood, method=settings.method)
    )


def started(plan: ScanPlan, family: Family, pilot: Pilot, settings: Settings) -> ScanPlan:
    """With the line that the first scan expands at: the pilot's own fit, if that can be trusted."""
    if isinstance(family, Binomial):  # no count that is possible at all is far from the others
        plan = replace(plan, screen=replace(plan.screen, cutoff=np.inf))
    rows = pilot.block.take(pilot.uniform & ~plan.screen.apply(pilot.block).discarded)
    seen, columns = family.observations(rows), plan.design.model_columns
    events, size = float(seen.mass @ seen.values), float(seen.mass @ np.exp(seen.shift))
    line = np.zeros(len(plan.centring.origin))
    line[-1] = family.link((events + 0.5) / (size + 1)) * settings.intercept
    rarer = min(events, size - events) if isinstance(family, Binomial) else events
    if not len(rows) or (pilot.sampling_weight > 1 and rarer < _EVENTS_A_COLUMN * len(columns)):
        return replace(plan, line=line)
    working = replace(plan, line=line).working(rows)
    fit = FullFit.of_rows(working, plan.centring.origin, columns, settings.intercept)
    likelihood = Likelihood.of(family, fit, line, rows, fit)
    line = likelihood.maximum(np.arange(len(columns))).coefficients @ fit.to_model
    if isinstance(family, Binomial):
        plan = replace(plan, screen=_with_real_far_values(plan.screen, family, pilot.block, line))
    return replace(plan, line=line)


def _with_real_far_values(screen: Screen, family: Family, pilot: Block, line: Floats) -> Screen:
    """Let in a feature's far values on one side if their rows are much likelier with them."""
    low, high, seen = screen.low.copy(), screen.high.copy(), family.observations(pilot)
    eta, usable = pilot.dot(line[:-1]) + line[-1], ~pilot.too_large()
    for column in np.flatnonzero(pilot.outside(low, high)[:, usable].any(axis=1)):
        values = pilot.numeric[column]
        with np.errstate(over="ignore", invalid="ignore"):
            gains = family.log_likelihoods(seen, eta)
            gains -= family.log_likelihoods(seen, eta - line[column] * values)
        for bounds, far in (low, values < low[column]), (high, values > high[column]):
            if gains[far & usable].sum() > _FOLLOWS:
                farthest = values[far & usable][np.abs(values[far & usable]).argmax()]
                bounds[column] = np.clip(2 * farthest, -HUGE, HUGE)
    return replace(screen, low=low, high=high)


def compare_in_family(method: Method, subsets: Sequence[Moments]) -> SubsetComparison:
    """Compare the subsets' Newton steps. Their noise is the family's, so it is not compared."""
    parts = comparable(subsets, method.space.intercept)
    comparison = compare_subsets(method, parts, [None] * len(parts))
    return replace(comparison, sigma=np.full(len(parts), np.nan))


def likelihood_of(family: Family, rows: UsedRows, fit: FullFit) -> Likelihood:
    """The likelihood of the rows of `fit`, of which `rows` have just been scanned."""
    sampled = replace(fit, scanned=rows.moments)
    return Likelihood.of(family, fit, np.asarray(rows.plan.line), rows.sample, sampled)


def to_the_mode(
    plan: ScanPlan,
    new: NewRows,
    scan: Callable[[ScanPlan], NewRows],
    settings: Settings,
    notes: list[str],
    earlier: Sequence[Moments] = (),
) -> tuple[ScanPlan, NewRows, IrlsState]:
    """Scan again until the full model's mode is reached. `new` is a first scan, by `plan`.

    The `earlier` moments of an update's subsets stay as they were expanded.
    """
    design, method = plan.design, method_for(plan.design, settings)
    columns, last, scans = design.model_columns, None, 0
    while True:
        scans += 1
        subsets = list(map(Moments.__add__, earlier, new.subsets)) if earlier else new.subsets
        if new.sample is None or not len(new.sample.block):
            return plan, new, IrlsState(scans, True)
        far = compare_in_family(method, [part.take(columns) for part in subsets]).far
        if design.family is None or (rows := new.used(plan, far)) is None:
            return plan, new, IrlsState(scans, True)
        near = merged(part for part, out in zip(subsets, far, strict=True) if not out)
        likelihood = likelihood_of(design.family, rows, FullFit(near, columns, settings.intercept))
        newton = likelihood.fit.coefficients - likelihood.start
        step, exact = likelihood.size_of(newton), len(rows.sample) >= near.rows
        if step.separates:
            notes += _separation(design, likelihood, newton, settings)
        close = step.move < _EXACT_MOVE if exact else step.errors * step.move < _CLOSE_ENOUGH
        if close or step.separates or scans == LIMITS.irls_scans:
            return plan, new, IrlsState(scans, close or step.separates)
        line = likelihood.maximum(np.arange(len(columns))).coefficients @ likelihood.fit.to_model
        if last and (far == last[2]).all() and step.errors > 2 * last[1]:
            line = (last[0] + np.asarray(plan.line)) / 2  # the last step overshot, and is halved
        else:
            last = np.asarray(plan.line), step.errors, far
        plan = replace(plan, line=line)
        new = scan(plan)


def _separation(
    design: Design, likelihood: Likelihood, step: Floats, settings: Settings
) -> Iterator[str]:
    reach = np.abs(step[:-1]) * np.ptp(likelihood.rows[:, :-1], axis=0)
    if not reach.max() > 0.1:
        raise DcbmsError(
            f"The target {settings.target!r} is constant in the rows that are left after missing,"
            " screened and rejected ones."
        )
    columns = np.flatnonzero(reach > 0.3 * reach.max())
    names = dict.fromkeys(design.terms[term].name for term in design.term_of[columns])
    yield Serious(
        f"{listed(names)} separate{'s' * (len(names) == 1)} the rows: some values have only one"
        " outcome. Such a coefficient is as large as the data allow, and its size and interval"
        " mean little."
        " Merge rare levels, or check that the column was not made from the target."
    )
