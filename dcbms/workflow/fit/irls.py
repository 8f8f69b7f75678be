"""Iteratively reweighted least squares: the scans that take a likelihood to its mode.

Each scan sums the working rows at the plan's predictor, which gives the exact gradient and
information there. Between scans, the driver maximises the likelihood that these and the scan's
sample describe. That goes much farther than one Newton step, so two or three scans are usual.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcbms.arrays import Bools, Floats
from dcbms.errors import DcbmsError
from dcbms.limits import LIMITS
from dcbms.notices import Notice
from dcbms.passes.plan import ScanPlan
from dcbms.settings import Settings
from dcbms.stats.block import LinearPredictor
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.families.likelihood import Likelihood
from dcbms.stats.families.selection import compare_newton_steps
from dcbms.stats.moments import Moments, merged_except
from dcbms.terms.design import Design
from dcbms.text import listed
from dcbms.workflow.fit.scans import Scan, UsedRows
from dcbms.workflow.plan.method import make_method

_NEWTON_ERROR = 2e-3  # of the step left untaken, in standard errors; the sample mends most of it
_EXACT_MOVE = 1e-6  # where the sample is the table, the moments themselves must be at the mode


def likelihood_at(plan: ScanPlan, fit: FullFit, rows: UsedRows) -> Likelihood:
    """Build the likelihood of the rows of `fit`, of which `rows` were just scanned by this plan."""
    sampled = replace(fit, scanned=rows.moments)
    return Likelihood.of(plan.family, fit, plan.predictor, rows.sample, sampled)


@dataclass(frozen=True)
class _Iterate:
    """A point that IRLS has scanned at."""

    predictor: LinearPredictor
    newton_decrement: float
    far_subsets: Bools


class Irls:
    """The revision that moves a plan's predictor to the full model's mode.

    After the loop of scans, its attributes say how that went. The `earlier` moments of an update's
    subsets stay as they were expanded.
    """

    def __init__(self, settings: Settings, earlier: Sequence[Moments] = ()) -> None:
        self._settings = settings
        self._earlier = earlier
        self._last: _Iterate | None = None
        self.scans = 0
        self.converged = True
        self.notices: list[Notice] = []

    def __call__(self, scan: Scan) -> ScanPlan | None:
        self.scans += 1
        plan, columns = scan.plan, scan.plan.design.model_columns
        if plan.family.quadratic or scan.sample is None or not len(scan.sample.block):
            return None
        subsets = scan.moments
        if self._earlier:
            subsets = [old + new for old, new in zip(self._earlier, subsets, strict=True)]
        method = make_method(plan.design, self._settings)
        far = compare_newton_steps(method, [part.take(columns) for part in subsets]).far
        rows = scan.used_rows(far)
        if rows is None:
            return None

        fit = FullFit(merged_except(subsets, far), columns, self._settings.intercept)
        likelihood = likelihood_at(plan, fit, rows)
        newton_step = fit.coefficients - likelihood.start
        size = likelihood.step_size(newton_step)
        if size.separates:
            self.notices.append(_separation_notice(plan.design, likelihood, newton_step))
            return None
        if len(rows.sample) >= fit.scanned.rows:
            close_enough = size.eta_move < _EXACT_MOVE
        else:
            close_enough = size.newton_decrement * size.eta_move < _NEWTON_ERROR
        if close_enough or self.scans == LIMITS.irls_scans:
            self.converged = close_enough
            return None

        here = _Iterate(plan.predictor, size.newton_decrement, far)
        if self._last and _overshot(self._last, here):
            halfway = (self._last.predictor.vector + here.predictor.vector) / 2
            return replace(plan, predictor=LinearPredictor.from_vector(halfway))
        self._last = here
        mode = likelihood.maximise(np.arange(len(columns)))
        return replace(plan, predictor=fit.predictor_of(mode.coefficients))


def _overshot(last: _Iterate, here: _Iterate) -> bool:
    """Whether a step has led much farther from the mode of the same rows."""
    same_rows = bool((here.far_subsets == last.far_subsets).all())
    return same_rows and here.newton_decrement > 2 * last.newton_decrement


def _separation_notice(design: Design, likelihood: Likelihood, step: Floats) -> Notice:
    """Name the terms that an endless step moves. If it moves only the intercept, refuse the fit."""
    reach = np.abs(step[:-1]) * np.ptp(likelihood.rows[:, :-1], axis=0)  # in eta
    if not reach.max() > 0.1:
        raise DcbmsError(
            f"The target {design.target.name!r} is constant in the rows that are left after"
            " missing, screened and rejected ones."
        )
    moved = design.term_of[reach > 0.3 * reach.max()]
    names = dict.fromkeys(design.terms[term].name for term in moved)
    verb = "separates" if len(names) == 1 else "separate"
    return Notice(
        "separation",
        f"{listed(names)} {verb} the rows: some values have only one outcome. Such a coefficient"
        " is as large as the data allow, and its size and interval mean little. Merge rare levels,"
        " or check that the column was not made from the target.",
        serious=True,
    )
