"""A scan's sample beside shrunken or absorbed terms, whose effects were fitted to its own rows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.passes.plan import ScanPlan
from dcbms.stats.block import Block, Indicator, LinearPredictor
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.covariance.sandwich import Meat
from dcbms.stats.levels.fit import LevelFit, without_levels

_NO_RESIDUAL = 1e-9  # of a row's variance
_VARIANCE = "variance"  # the one factor of a reduced row, whose value is the variance of its eta
_STRAY_SHARE = 0.01  # of a level's repeats, which may lie in other clusters than its first row


def reduced_plan(plan: ScanPlan, levels: LevelFit) -> ScanPlan:
    """Return the plan that is expanded at the same point, for rows that `Reduction` has reduced."""
    variance = plan.eta_variance and LinearPredictor(
        np.zeros(plan.design.width), 0.0, {_VARIANCE: np.ones(1)}
    )
    predictor = without_levels(plan.predictor, levels.columns)
    return replace(plan, predictor=predictor, eta_variance=variance)


@dataclass(frozen=True)
class Reduction:
    """The `levels` of a fit, and a `sample` of the rows of a scan with this `plan`."""

    plan: ScanPlan
    levels: LevelFit
    sample: Block

    def reduce(self, block: Block) -> Block:
        """Reduce some rows. Under a link, their offset takes in what that removes from eta."""
        reduced, plan = self.levels.reduced(block), self.plan
        if plan.family.quadratic:
            return reduced
        removed = plan.predictor.eta(block) - reduced_plan(plan, self.levels).predictor.eta(reduced)
        if plan.eta_variance:
            own = Indicator(1, np.zeros(len(block), int), plan.eta_variance.eta(block))
            reduced = replace(reduced, factors={_VARIANCE: own})
        return replace(reduced, offset=removed + (0 if block.offset is None else block.offset))

    @cached_property
    def _working(self) -> Block:
        return self.plan.working_rows(self.sample.take(np.arange(len(self.sample))))

    @cached_property
    def shares(self) -> Floats:
        """The share of each sampled row's variance that the levels leave to its residual."""
        return np.maximum(self.levels.residual_shares(self._working), _NO_RESIDUAL)

    @property
    def has_residual(self) -> Bools:
        """Mark the sampled rows that no absorbed level fits exactly."""
        return self.shares > _NO_RESIDUAL

    def left_out(self, predictor: LinearPredictor) -> tuple[Floats, Floats]:
        """Return each sampled row's eta as if the levels had not seen it, and its residual.

        The `predictor` is of reduced rows. The residual has the variance of a row's own noise.
        """
        whole = self.levels.completed(predictor)
        residuals = self.plan.centring.residuals(self._working, whole) * self.has_residual
        return whole.eta(self.sample) - residuals * (
            1 / self.shares - 1
        ), residuals / self.shares**0.5

    def nested_in(self, clusters: Ints) -> tuple[str, ...]:
        """Name the terms each of whose levels lies in one group of some column of `clusters`."""

        def is_nested(codes: Ints, groups: Ints) -> bool:
            _, first, level_of = np.unique(codes, return_index=True, return_inverse=True)
            strays = np.count_nonzero(groups != groups[first][level_of])
            return bool(strays < _STRAY_SHARE * (len(codes) - len(first)))

        return tuple(
            term.name
            for term in self.levels.terms
            if any(is_nested(term.indicator(self.sample).codes, groups) for groups in clusters)
        )

    def completed_meat(
        self, meat: Meat, fit: FullFit, nested: tuple[str, ...], rows: float
    ) -> Meat:
        """Correct the meat of so many rows' scores for the levels' parameters, and add the priors'.

        Terms that are `nested` in the clusters cost no degrees of freedom, nor do the rows that are
        alone in an absorbed level, which have no score.
        """
        terms, whole = self.levels.terms, self.levels.described.rows
        alone = {each.name: np.count_nonzero(each.rows == 1) * each.absorbed for each in terms}
        scored = whole - sum(alone.values())
        charged = sum(
            max(each.df - alone[each.name], 0) for each in terms if each.name not in nested
        )
        factor = max(scored - 1, 1) / max(scored - fit.rank - charged, 1)
        factor *= max(whole - fit.rank, 1) / (whole - 1)  # which undoes the sandwich's own
        priors = self.levels.prior_products(nested) * self.levels.dispersion * rows / whole
        return replace(meat, products=meat.products * factor + priors)
