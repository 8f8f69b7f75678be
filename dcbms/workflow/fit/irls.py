"""Iteratively reweighted least squares: the scans that take a likelihood to its mode.

Each scan sums the working rows at the plan's predictor, which gives the exact gradient and
information there. Between scans, the driver maximises the likelihood that these and the scan's
sample describe. That goes much farther than one Newton step, so two or three scans are usual.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcbms.arrays import Bools, Ints
from dcbms.engine.threads import blas_threads_for
from dcbms.errors import DcbmsError
from dcbms.limits import LIMITS
from dcbms.passes.plan import ScanPlan
from dcbms.result.statistics import IrlsState, expanded_terms
from dcbms.settings import Settings
from dcbms.stats.block import LinearPredictor
from dcbms.stats.combine.outlying import SubsetComparison, compare_within_periods
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.families.expansion import Expansion, is_supported, is_too_wide
from dcbms.stats.families.likelihood import Likelihood, Maximum
from dcbms.stats.families.selection import compare_newton_steps
from dcbms.stats.families.separation import (
    moved_columns,
    separated_groups,
    with_vanished_levels_kept,
)
from dcbms.stats.moments import Moments, merged_except
from dcbms.stats.regression import constant_columns
from dcbms.stats.select.method import Method
from dcbms.terms.design import Design
from dcbms.workflow.fit.scans import Scan, UsedRows
from dcbms.workflow.plan.method import make_method
from dcbms.workflow.plan.subsets import may_reject_subsets

_NEWTON_ERROR = 2e-3  # of the step left untaken, in standard errors; the sample mends most of it
_EXACT_MOVE = 1e-6  # where the sample is the table, the moments themselves must be at the mode

# What new values of the family's own parameters must gain, in log likelihood, to be worth a scan.
_EXACT_GAIN = 1e-6
_SAMPLED_GAIN = 8.0  # four standard errors of the sample's estimate


def likelihood_at(plan: ScanPlan, fit: FullFit, rows: UsedRows, dispersion: float) -> Likelihood:
    """Build the likelihood of the rows of `fit`, of which `rows` were just scanned by this plan."""
    sampled, sample = replace(fit, scanned=rows.moments), rows.sample
    if plan.eta_variance:  # each row must have the information that the scan gave it
        plans = plan, replace(plan, eta_variance=None)
        scanned, plain = (each.working_rows(sample.take(np.arange(len(sample)))) for each in plans)
        ratio = scanned.root_weight / np.maximum(plain.root_weight, 1e-150)
        sample = replace(sample, weights=(sample.root_weight * ratio) ** 2)
    return Likelihood.of(
        plan.family,
        fit,
        plan.predictor,
        sample,
        sampled,
        dispersion,
        levels=rows.levels,
        penalised=rows.reduction is not None,
    )


def compare_working_subsets(
    plan: ScanPlan, method: Method, subsets: Sequence[Moments]
) -> SubsetComparison:
    """Compare the subsets' moments of the working rows, over the model's columns."""
    least_dispersion, at_random = plan.design.nominal_dispersion.least, not plan.partitioner.grouped
    return compare_within_periods(
        lambda own: compare_newton_steps(
            method, subsets[own], least_dispersion, at_random=at_random
        ),
        subsets,
        plan.partitioner.changes,
    )


def far_working_subsets(plan: ScanPlan, subsets: Sequence[Moments], settings: Settings) -> Bools:
    """Mark the subsets to leave out, given their moments over the scanned columns."""
    if not may_reject_subsets(plan, settings):
        return np.zeros(len(subsets), bool)
    in_model = [part.take(plan.design.model_columns) for part in subsets]
    return compare_working_subsets(plan, make_method(plan.design, settings), in_model).far


def with_measured_drift(
    state: IrlsState, predictor: LinearPredictor, earlier: Moments, new: Moments
) -> IrlsState:
    """Add `new` rows, expanded at `predictor`, and measure how far that is from every row's point.

    The mean square of those distances is that from the points' mean, plus their scatter about it.
    """
    start = state.mean_predictor or predictor
    # The earlier rows say nothing of a column that is constant in them.
    start = replace(start, coef=np.where(constant_columns(earlier), predictor.coef, start.coef))
    squared_step = predictor.distance(start, earlier) ** 2
    share = earlier.weight / (earlier.weight + new.weight)
    return replace(
        state,
        drift=float(np.sqrt(share * (state.scatter + squared_step))),
        mean_predictor=LinearPredictor.from_vector(
            share * start.vector + (1 - share) * predictor.vector
        ),
        scatter=share * (state.scatter + (1 - share) * squared_step),
    )


def expanded_columns(design: Design, irls: IrlsState) -> Bools:
    """Mark the scanned columns of that model, with those of its baselines: (scanned columns,)."""
    columns = np.zeros(design.width, bool)
    for term in np.flatnonzero(expanded_terms(design, irls)):
        columns[design.span(design.terms[term])] = True
    return columns


@dataclass(frozen=True)
class _Iterate:
    """A point that IRLS has scanned at."""

    predictor: LinearPredictor
    newton_decrement: float  # at a dispersion of 1
    far_subsets: Bools


class Irls:
    """The revision that moves a plan's predictor to a mode. `state` then says how that went.

    The mode is the full model's, or that of the smaller model which `stats.families.expansion`
    puts in its place. An update starts from the `terms` of that one, and the `earlier` moments of
    its subsets stay as they were expanded.
    """

    def __init__(
        self,
        settings: Settings,
        earlier: Sequence[Moments] = (),
        terms: tuple[str, ...] | None = None,
    ) -> None:
        self._settings = settings
        self._earlier = earlier
        self._last: _Iterate | None = None
        self.state = IrlsState(scans=0, terms=terms)

    def __call__(self, scan: Scan) -> ScanPlan | None:
        self.state = replace(self.state, scans=self.state.scans + 1)
        if scan.plan.family.quadratic or scan.sample is None or not len(scan.sample.block):
            return None
        with blas_threads_for(len(scan.plan.design.model_columns)):
            return self._next_plan(scan)

    def _next_plan(self, scan: Scan) -> ScanPlan | None:
        plan, design = scan.plan, scan.plan.design
        subsets = scan.moments
        if self._earlier:
            subsets = [old + new for old, new in zip(self._earlier, subsets, strict=True)]
        method, nominal = make_method(design, self._settings), design.nominal_dispersion
        far = far_working_subsets(plan, subsets, self._settings)
        rows = scan.used_rows(far)
        if rows is None:
            return None

        fit = FullFit(merged_except(subsets, far), design.model_columns, self._settings.intercept)
        dispersion = _rough_dispersion(plan, rows, plan.predictor)
        expansion = Expansion(
            likelihood=likelihood_at(plan, fit, rows, dispersion),
            space=method.space,
            known_dispersion=dispersion == nominal.least,
            dispersion_at=lambda at: (
                _rough_dispersion(plan, rows, fit.predictor_of(at)) / dispersion
            ),
        )
        exact = len(rows.sample) >= fit.scanned.rows
        decrement = self._check_convergence(design, expansion.likelihood, exact=exact)
        if self.state.scans == LIMITS.irls_scans:
            return None

        if not self.state.converged:
            here = _Iterate(plan.predictor, decrement * dispersion**0.5, far)
            if self._last and _overshot(self._last, here):
                halfway = (self._last.predictor.vector + here.predictor.vector) / 2
                return replace(plan, predictor=LinearPredictor.from_vector(halfway))
            self._last = here
            mode = self._find_mode(design, expansion)
        elif self._revise_terms(design, expansion):
            mode = self._find_mode(design, expansion)
        else:
            return self._refit_family(plan, rows, exact=exact)
        predictor = fit.predictor_of(mode.coefficients)
        if len(rows.sample) < rows.moments.rows:
            predictor = self._keep_vanished_levels(plan, predictor, rows, expansion.likelihood)
        plan = replace(plan, predictor=predictor)
        return self._refit_family(plan, rows, exact=exact) or plan

    def _keep_vanished_levels(
        self, plan: ScanPlan, end: LinearPredictor, rows: UsedRows, likelihood: Likelihood
    ) -> LinearPredictor:
        start, moments = plan.predictor, likelihood.fit.scanned
        response, bounded = plan.observations(rows.sample).response, plan.family.bounded
        separated = separated_groups(rows.sample, response, moments, start, bounded=bounded)
        separated &= expanded_columns(plan.design, self.state)
        return with_vanished_levels_kept(start, end, moments, separated)

    def _columns(self, design: Design) -> Ints:
        return np.flatnonzero(expanded_terms(design, self.state)[design.term_of])

    def _check_convergence(self, design: Design, likelihood: Likelihood, *, exact: bool) -> float:
        """Note in `state` whether the Newton step from this scan can be left. Return its length."""
        step = likelihood.approximate(self._columns(design)) - likelihood.start
        size = likelihood.step_size(step)
        if size.separates and not moved_columns(step, likelihood.rows).any():
            raise DcbmsError(
                f"The target {design.target.name!r} is constant in the rows that are left after"
                " missing, screened and rejected ones."
            )
        if exact:
            close_enough = size.eta_move < _EXACT_MOVE
        else:
            # A move of eta also changes the errors by that share. Only in levels that have lost
            # their information, and whose errors mean nothing, does it exceed the decrement.
            decrement, move = size.newton_decrement, size.eta_move
            close_enough = max(decrement * move, min(decrement, move)) < _NEWTON_ERROR
        converged = close_enough or size.separates
        self.state = replace(self.state, converged=converged, separated=size.separates)
        return size.newton_decrement

    def _find_mode(self, design: Design, expansion: Expansion) -> Maximum:
        """Maximise the likelihood of the current model, or of a smaller one if it is too large."""
        model, fit = expanded_terms(design, self.state), expansion.likelihood.fit
        if self.state.terms is not None or self._earlier:
            return expansion.maximise(model)
        if not is_too_wide(fit, design.nominal_dispersion):
            mode = expansion.maximise(model)
            if is_supported(mode, fit):
                return mode
        model = expansion.grow(expansion.space.always)
        self._set_terms(design, model)
        return expansion.maximise(model)

    def _revise_terms(self, design: Design, expansion: Expansion) -> bool:
        """At a model's mode, choose a better model to expand at, and say whether there is one."""
        model = expanded_terms(design, self.state)
        if self.state.terms is not None:
            better = expansion.grow(model)
        elif self._earlier or expansion.favoured.all():
            return False
        else:
            better = expansion.favoured if expansion.misjudges(expansion.favoured) else model
        if (better == model).all():
            return False
        self._set_terms(design, better)
        return True

    def _set_terms(self, design: Design, model: Bools) -> None:
        names = tuple(design.terms[term].name for term in np.flatnonzero(model))
        self.state = replace(self.state, terms=names)
        self._last = None

    def _refit_family(self, plan: ScanPlan, rows: UsedRows, *, exact: bool) -> ScanPlan | None:
        """Give a plan better parameters of its family, if there are any. An update keeps them."""
        if self._earlier:
            return None
        observations, eta = plan.observations_and_eta(rows.sample, plan.predictor)
        refitted = plan.family.fitted_to(observations, eta, _EXACT_GAIN if exact else _SAMPLED_GAIN)
        if refitted is None:
            return None
        self._last = None  # its decrement was on another scale
        return replace(plan, design=replace(plan.design, family=refitted))


def _rough_dispersion(plan: ScanPlan, rows: UsedRows, predictor: LinearPredictor) -> float:
    observations, eta = plan.observations_and_eta(rows.sample, predictor)
    return plan.design.nominal_dispersion.rough(plan.family, observations, eta)


def _overshot(last: _Iterate, here: _Iterate) -> bool:
    """Whether a step has led much farther from the mode of the same rows."""
    same_rows = bool((here.far_subsets == last.far_subsets).all())
    return same_rows and here.newton_decrement > 2 * last.newton_decrement
