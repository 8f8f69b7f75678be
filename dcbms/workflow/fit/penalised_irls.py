"""The scans that take a likelihood with shrunken or absorbed terms to its mode.

Each scan sums the working rows at the last slopes and effects, and the driver fits them as a linear
mixed model, as Breslow and Clayton (1993) do. Their method flattens slopes and spreads where
levels have few rows. So each row's score and information are averaged over its effects' errors,
which makes it a Gaussian variational approximation (Ormerod and Wand, 2012). A first fit starts at
the mode of `Irls`, which has settled which of the other terms the rows can support.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.engine.threads import blas_threads_for
from dcbms.limits import LIMITS
from dcbms.notices import Notice
from dcbms.passes.plan import ScanPlan
from dcbms.result.statistics import IrlsState, expanded_terms
from dcbms.settings import Settings
from dcbms.stats.block import Block, LinearPredictor
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.families.base import Observations
from dcbms.stats.families.quadrature import FEW_NODES, hermite_rule
from dcbms.stats.levels.fit import LevelFit
from dcbms.stats.levels.reml import Components
from dcbms.stats.levels.sums import LevelSums
from dcbms.stats.moments import Moments, merged_except
from dcbms.terms.design import Design
from dcbms.workflow.fit.irls import far_working_subsets
from dcbms.workflow.fit.levels import LevelTerms, used_level_sums
from dcbms.workflow.fit.scans import Scan

_SETTLED_MOVE = 0.01  # of eta; the step that is left untaken is right to about its square
_SETTLED_RATIO = 0.02  # a theta that changes less is kept, so that Newton's steps converge quickly
_LONGEST_MOVE = 3.0  # of one level's effect in one step, since the sample may have no row of it
_SHORTEST_STEP, _LONGEST_STEP = 0.25, 4.0
_HALVINGS = 30
_FAMILY_ROWS = 20_000
_FAMILY_GAIN = 2.0  # in log likelihood, for new values of the family's own parameters
_FAMILY_STEPS = 12  # after which those stay, so that the rest can settle


@dataclass
class _DampedRatios:
    """The thetas of successive scans. Each scan's estimate can overshoot what the next will find.

    So steps are halved whenever they turn back, and lengthened while they creep on. A term that has
    gone and returned is kept.
    """

    last: Components | None = None
    settled: bool = False
    length: float = 1.0
    steps: dict[str, float] = field(default_factory=dict)  # in log theta
    gone: set[str] = field(default_factory=set)
    returned: set[str] = field(default_factory=set)

    def advance(self, terms: LevelTerms, design: Design) -> Components:
        """Return the thetas to solve this scan's sums with."""
        if self.last and self.settled:
            return self.last
        found, old = terms.choose(design), self.last.ratios if self.last else {}
        self.returned |= self.gone & found.ratios.keys()
        ratios = {name: old[name] for name in self.returned & old.keys()} | found.ratios
        self.gone |= old.keys() - ratios.keys()
        moved = [name for name in ratios if name in old and ratios[name] != old[name]]
        steps = {name: float(np.log(ratios[name] / old[name])) for name in moved}
        changes = [
            (step, self.steps.get(name, 0))
            for name, step in steps.items()
            if abs(step) > _SETTLED_RATIO
        ]
        if any(before / step < -0.25 for step, before in changes):
            self.length = max(min(self.length, 1) / 2, _SHORTEST_STEP)
        elif changes and all(0.5 < before / step < 2 for step, before in changes):
            self.length = min(1.5 * self.length, _LONGEST_STEP)
        small = all(abs(step) < _SETTLED_RATIO for step in steps.values())
        self.settled, self.steps = small and ratios.keys() == old.keys(), steps
        for name, step in steps.items():
            length = min(self.length, max(1, 0.5 / abs(step)))  # a long step is not lengthened
            ratios[name] = old[name] * np.exp(length * step)
        self.last = found._replace(ratios={name: ratios[name] for name in sorted(ratios)})
        return self.last


class PenalisedIrls:
    """The revision that moves a plan's predictor to the penalised mode.

    An update has the `earlier` moments and sums, and its earlier rows by column.
    """

    def __init__(
        self,
        settings: Settings,
        state: IrlsState,
        earlier: Sequence[Moments] = (),
        earlier_sums: LevelSums | None = None,
        earlier_rows: Ints | None = None,
    ) -> None:
        self._settings = settings
        self._earlier, self._earlier_sums, self._earlier_rows = earlier, earlier_sums, earlier_rows
        self._ratios = _DampedRatios()
        self._steps, self._length, self._dispersion = 0, 1.0, 1.0
        self._last_moves: Floats | None = None
        self._unshrunken: tuple[ScanPlan, IrlsState] | None = None  # if no term needs shrinking
        self._given_up = False
        self.state = state

    def __call__(self, scan: Scan) -> ScanPlan | None:
        if scan.plan.family.quadratic or scan.sample is None or not len(scan.sample.block):
            return None
        if self._given_up:
            return None
        with blas_threads_for(scan.plan.design.width):
            return self._next_plan(scan)

    def _level_terms(self, scan: Scan) -> tuple[LevelTerms, Bools]:
        subsets, rows = scan.moments, scan.counts.kept_by_column
        if self._earlier and self._earlier_rows is not None:
            subsets = [old + new for old, new in zip(self._earlier, subsets, strict=True)]
            rows = rows + self._earlier_rows
        far = far_working_subsets(scan.plan, subsets, self._settings)
        terms = LevelTerms(
            settings=self._settings,
            moments=merged_except(subsets, far),
            sums=used_level_sums(self._earlier_sums, scan, far),
            rows_by_column=rows,
            scan=scan,
            far=far,
            start=self._ratios.last.ratios if self._ratios.last else {},
            expanded=self.state.terms,
            weighty_dispersion=self.state.weighty_dispersion,
        )
        return terms, far

    def _next_plan(self, scan: Scan) -> ScanPlan | None:
        plan, design = scan.plan, scan.plan.design
        if not design.level_terms and (self._earlier or not _has_categoricals(design)):
            return None
        if not self._earlier and scan.sample:
            self.state = replace(
                self.state,
                weighty_dispersion=_weighty_dispersion(plan, scan.sample.block, self._dispersion),
            )
        terms, far = self._level_terms(scan)
        if not self._steps and not self._earlier:
            self._unshrunken = None if design.level_terms else (plan, self.state)
            design = terms.with_helpful_shrinking(design)
        rows = scan.used_rows(far)
        if not design.level_terms or rows is None:
            return None

        levels = terms.fit(design, self._ratios.advance(terms, design))
        self._dispersion = max(levels.dispersion, 1e-300)
        columns = design.model_columns[expanded_terms(design, self.state)[design.term_of]]
        end = levels.completed(FullFit(levels.moments, columns, self._settings.intercept).predictor)
        working = plan.working_rows(rows.sample.take(np.arange(len(rows.sample))))
        moves = end.eta(working) - plan.predictor.eta(working)
        weights = working.root_weight**2
        move = np.sqrt(np.average(moves**2, weights=weights))
        if plan.eta_variance:  # a move matters less where the effects are uncertain anyway
            move /= 1 + np.average(plan.eta_variance.eta(working), weights=weights)
        refitted = None
        if not self._earlier and move < 10 * _SETTLED_MOVE and self._steps < _FAMILY_STEPS:
            refitted = _refitted_family(plan, rows.sample, levels)
        converged = bool(move < _SETTLED_MOVE and refitted is None and design is plan.design)
        self.state = replace(self.state, converged=converged)
        if converged:
            return None
        if self._steps == LIMITS.irls_scans:
            return self._give_up()
        self._steps += 1
        self.state = replace(self.state, scans=self.state.scans + 1)
        if refitted:
            design, self._ratios = replace(design, family=refitted.family), _DampedRatios()
            self._last_moves = None
        length = self._relaxation(moves * working.root_weight)
        predictor = _safe_step(plan, end, length, rows.sample, levels.dispersion)
        return replace(plan, design=design, predictor=predictor, eta_variance=levels.eta_variance())

    def _give_up(self) -> ScanPlan | None:
        """Go back to free effects, if only the fit chose to shrink. Separation can need that."""
        if self._unshrunken is None:
            return None
        (plan, self.state), self._given_up = self._unshrunken, True
        text = (
            "Shrinking did not settle, so every categorical has free effects. shrink=[] is quicker."
        )
        return replace(plan, notices=(*plan.notices, Notice("planned-again", text)))

    def _relaxation(self, moves: Floats) -> float:
        """Return the share of a step to take, by Aitken's rule from the sample's last two `moves`.

        Where a link is not canonical, whole steps can swing about the mode and never reach it.
        """
        last, length = self._last_moves, 1.0
        if last is not None and len(last) == len(moves) and (last != moves).any():
            change = last - moves
            length = self._length * float(np.vdot(last, change) / np.vdot(change, change))
        self._last_moves = moves
        self._length = float(np.clip(length, _SHORTEST_STEP, 1)) if length > 0 else 1.0
        return self._length


def _weighty_dispersion(plan: ScanPlan, sample: Block, dispersion: float) -> float:
    """Average the squared Pearson residuals by their weights, as they were before the levels' pull.

    Where the variance grows faster than the family's, this is above the plain average.
    The plan's variance of eta is at this `dispersion`.
    """
    working = plan.working_rows(sample.take(np.arange(len(sample))))
    weights = working.root_weight**2
    squares = weights * plan.centring.residuals(working, plan.predictor) ** 2
    if plan.eta_variance:
        squares /= np.maximum(1 - weights * plan.eta_variance.eta(working) / dispersion, 0.1)
    return float(np.average(squares, weights=weights))


def _has_categoricals(design: Design) -> bool:
    return any(term.categorical for term in design.terms)


def _refitted_family(plan: ScanPlan, sample: Block, levels: LevelFit) -> Design | None:
    """Estimate the family's own parameters, by the mean log likelihood over the effects' errors."""
    sample = sample.take(slice(_FAMILY_ROWS))
    rows, eta = plan.observations_and_eta(sample, plan.predictor)
    variance = sum((term.variance_of_rows(sample) for term in levels.terms), np.zeros(len(eta)))
    nodes, weights = hermite_rule(FEW_NODES)
    etas = eta + np.outer(nodes, np.sqrt(np.minimum(levels.dispersion * variance, 1)))
    repeated = Observations(
        np.tile(rows.response, len(weights)),
        np.outer(weights, rows.prior_weights).ravel(),
        np.tile(rows.offset, len(weights)),
    )
    refitted = plan.family.fitted_to(repeated, etas.ravel(), _FAMILY_GAIN * len(weights))
    return replace(plan.design, family=refitted) if refitted else None


def _safe_step(
    plan: ScanPlan, end: LinearPredictor, share: float, sample: Block, dispersion: float
) -> LinearPredictor:
    """Halve a step toward `end` until it costs the sample less than shrinking can: phi a row."""
    start = plan.predictor
    observations, eta = plan.observations_and_eta(sample, start)
    most = plan.family.deviance(observations, eta) + dispersion * len(sample)
    before = {name: start.levels.get(name, 0 * own) for name, own in end.levels.items()}
    for halvings in range(_HALVINGS):
        length = share * 0.5**halvings
        levels = {
            name: own + np.clip(length * (end.levels[name] - own), -_LONGEST_MOVE, _LONGEST_MOVE)
            for name, own in before.items()
        }
        vector = start.vector + length * (end.vector - start.vector)
        predictor = replace(LinearPredictor.from_vector(vector), levels=levels)
        with np.errstate(over="ignore", invalid="ignore"):
            if plan.family.deviance(*plan.observations_and_eta(sample, predictor)) <= most:
                break
    return predictor
