"""A fit's shrunken and absorbed terms: which there are, their thetas, and their solution.

A factor's sums come from the scan. A categorical with columns is shrunken only where that helps,
and its sums are read from the moments. If the pairs of levels are too many to hold, the thetas are
those of a sample of the largest term's levels, and each product with the pairs is a scan.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from math import comb

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.errors import DcbmsError, NeedsRescanError
from dcbms.limits import LIMITS
from dcbms.passes.level_sums import LevelSumPass
from dcbms.progress import log
from dcbms.settings import Settings
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.levels.fit import LevelFit, ratios_of
from dcbms.stats.levels.problem import LevelProblem
from dcbms.stats.levels.reml import Components, Noise, RestrictedLikelihood
from dcbms.stats.levels.solution import describe_terms, solve_levels
from dcbms.stats.levels.sums import LevelSums, Pairs
from dcbms.stats.moments import Moments
from dcbms.stats.regression import Regression
from dcbms.stats.select.evidence import Criterion
from dcbms.stats.select.stepwise import stepwise_search
from dcbms.terms.design import Design
from dcbms.workflow.fit.scanned_pairs import ScannedPairs
from dcbms.workflow.fit.scans import Scan
from dcbms.workflow.plan.factors import MANY_LEVELS, is_named_like_an_id, may_shrink_unasked

_WELL_MEASURED = 0.9  # of its levels: a term that keeps so many parameters gains nothing by a prior
_FEWEST_LEVELS = 5  # with fewer, one spread costs about as much as the free effects
_LEAST_CHARGE = 8.0  # in a small table, skewed noise passes log n too often by chance
_EXCESSIVE = 1.1  # times a family's own dispersion
_WIDEST_SD = 10.0  # of the effects under a log or logit link
_TOO_MANY_PAIRS = "The fit's pairs of levels were too many to keep."


def used_level_sums(earlier: LevelSums | None, scan: Scan | None, far: Bools) -> LevelSums | None:
    """Add the sums of a scan's rows to the `earlier` ones, both without the `far` subsets."""
    if scan is None or scan.level_sums is None:
        return earlier
    new = scan.level_sums
    if far.any():
        log.info("Summing the levels without the far subsets")
        job = LevelSumPass(scan.kept_rows(far))
        _, new = job.gather(scan.table.run(job))
    if earlier is None:
        return new
    total = earlier + new
    if total.pairs is None:
        raise NeedsRescanError(_TOO_MANY_PAIRS)
    return total


@dataclass(frozen=True, kw_only=True)
class LevelTerms:
    """The used rows of a fit, from which its shrunken and absorbed terms are fitted."""

    settings: Settings
    moments: Moments  # over the scanned columns
    sums: LevelSums | None  # of the factors
    rows_by_column: Ints
    scan: Scan | None  # of those rows, or of the new ones among them
    far: Bools
    earlier: LevelFit | None = None  # which serves a refit that cannot solve again
    start: Mapping[str, float] = field(default_factory=dict)  # thetas to climb from
    expanded: tuple[str, ...] | None = None  # the other terms that the scans fit, if not all
    weighty_dispersion: float = 0.0  # under a link: phi, with each row counted by its weight
    _problems: dict[tuple[str, ...], LevelProblem] = field(default_factory=dict)

    def with_helpful_shrinking(self, design: Design) -> Design:
        """Shrink the categoricals with columns that matter, and whose levels are roughly known."""
        if not self._can_solve:
            return self.with_allowed_shrinking(design)
        design = design.with_shrunken(())
        names = self._shrinkable(design)
        if not names:
            return design
        trial = design.with_shrunken(names)
        problem = self._problem(trial, self.moments, self.sums) if self._held else None
        problem = problem or self._sampled_problem(trial)
        components = self._components(trial, problem)
        return design.with_shrunken(
            [
                name
                for name in components.ratios.keys() & names
                if self._helps(components.ratios[name], problem.squares[name], len(problem.columns))
            ]
        )

    def _helps(self, ratio: float, weights: Floats, other_columns: int) -> bool:
        """Whether a prior gains anything over free effects, for levels with these weights.

        It does if they would not earn their charge of log n each. For many levels it also does if
        that is in doubt, or if each is known only roughly.
        """
        weights, rows = weights[weights > 0], self.moments.rows
        levels, total = len(weights), weights.sum()
        squares = levels - 1 + ratio * (total - weights @ weights / total)  # expected, over phi
        gain = rows * np.log1p(squares / max(rows - other_columns - levels, 1))
        earned = gain / ((levels - 1) * np.log(rows))
        if levels < MANY_LEVELS:
            return bool(earned < 1)
        return bool(earned < 2 or np.mean(1 - 1 / (1 + ratio * weights)) < _WELL_MEASURED)

    def with_allowed_shrinking(self, design: Design) -> Design:
        """Keep shrinking just those categoricals with columns that the settings still let it."""
        allowed = self._shrinkable(design.with_shrunken(()))
        return design.with_shrunken(
            [each.name for each in design.level_terms if each.name in allowed]
        )

    def _shrinkable(self, design: Design) -> list[str]:
        """A cap on the terms and a fit without an intercept each need a term's own columns.

        So does a test by clustered errors, which only an ID goes without, as one of numbers does.
        A term of `always` may be there to hold its levels still, which only free effects do.
        """
        settings = self.settings
        if settings.combine != "pooled":
            return []
        if settings.max_terms or not settings.intercept:
            return []
        products = {name for term in design.scanned if len(term.key) > 1 for name in term.key}
        return [
            term.name
            for term in design.terms
            if term.is_main_effect
            and term.categorical
            and term.name not in products
            and (not settings.cluster_by or is_named_like_an_id(term.name))
            and not term.aliases & set(settings.always)
            and _can_show_a_spread(self.rows_by_column[design.span(term)])
            and may_shrink_unasked(design, term.variables[0], settings)
        ]

    @property
    def _held(self) -> bool:
        return self.sums is None or self.sums.pairs is not None

    @property
    def _can_solve(self) -> bool:
        return self._held or self.scan is not None

    def choose(self, design: Design) -> Components:
        """Choose among the design's shrunken terms, and find their thetas."""
        sampled = not self._held and not all(term.absorbed for term in design.level_terms)
        problem = self._sampled_problem(design) if sampled else self._whole_problem(design)
        return self._components(design, problem)

    def fit(self, design: Design, ratios: Components | None = None) -> LevelFit:
        """Solve for the terms that are chosen, or for those of some given `ratios`."""
        if not self._can_solve:
            return self._as_it_was(design, ratios)
        log.info("Fitting the levels")
        problem = self._whole_problem(design)
        ratios = ratios or self.choose(design)
        levels = solve_levels(problem, ratios, _column_starts(design), _parents(design))
        fit = FullFit(levels.moments, self._given(design), self.settings.intercept)
        noise = self._noise(design)
        dispersion = noise.least if noise.fixed else max(fit.residual_variance, noise.least)
        return describe_terms(problem, replace(levels, dispersion=dispersion), fit.predictor.coef)

    def described_at(self, design: Design, levels: LevelFit, coef: Floats) -> LevelFit:
        """Describe the terms at the fit's own slopes, unless that would take another scan."""
        if not self._held:
            return levels
        return describe_terms(self._whole_problem(design), levels, coef)

    def _as_it_was(self, design: Design, ratios: Components | None) -> LevelFit:
        """Serve a refit that has neither the pairs nor the rows."""
        names, earlier = {term.name for term in design.level_terms}, self.earlier
        had_an_intercept = earlier and (
            earlier.intercept_variance
            or any(term.absorbed for term in earlier.terms)
            or not earlier.terms
        )
        if earlier is None or not (had_an_intercept and self.settings.intercept):
            raise DcbmsError(
                f"{_TOO_MANY_PAIRS} So this refit needs the rows: fit the table again."
            )
        if ratios or not self._forced(design) <= set(ratios_of(earlier)) <= names:
            raise DcbmsError(
                f"{_TOO_MANY_PAIRS} So a refit cannot add or remove a shrunken or absorbed term."
                " Fit the table again."
            )
        probabilities = {name: earlier.probabilities.get(name, 0.0) for name in names}
        return replace(earlier, probabilities=probabilities)

    def _whole_problem(self, design: Design) -> LevelProblem:
        key = tuple(term.name for term in design.level_terms)
        if key not in self._problems:
            self._problems[key] = self._problem(design, self.moments, self.sums)
        return self._problems[key]

    def _problem(self, design: Design, moments: Moments, sums: LevelSums | None) -> LevelProblem:
        names, starts = [term.name for term in design.level_terms], _column_starts(design)
        spans = {term.name: design.span(term) for term in design.level_terms if term.width}
        sums = sums or LevelSums({}, Pairs({}))
        sums = replace(sums, terms={k: own for k, own in sums.terms.items() if k in names})
        sums = sums.with_columns_as_terms(moments, spans, self.rows_by_column)
        coupling = sums.pairs or self._scanned_pairs(sums, starts)
        own_columns = np.zeros(design.width, bool)
        for span in spans.values():
            own_columns[span] = True
        return LevelProblem(
            scanned=moments,
            sums=sums,
            coupling=coupling,
            columns=np.flatnonzero(~own_columns),
            absorbed=tuple(term.name for term in design.level_terms if term.absorbed),
            intercept=self.settings.intercept,
        )

    def _scanned_pairs(self, sums: LevelSums, starts: dict[str, int]) -> ScannedPairs:
        if self.scan is None:
            raise TypeError("pairs that are not held need the rows")
        levels = {name: own.levels for name, own in sums.terms.items()}
        return ScannedPairs(self.scan, self.scan.kept_rows(self.far), levels, starts)

    def _sampled_problem(self, design: Design) -> LevelProblem:
        """Sum the rows of as many of the largest term's levels as leave few enough pairs."""
        if self.scan is None:
            raise TypeError("a sample of the levels needs the rows")
        pairs = self.moments.rows * comb(len(design.summed_levels), 2)
        share = LIMITS.level_pairs / 2 / pairs
        while True:
            log.info("Summing a sample of the levels, to find their spread")
            job = LevelSumPass(self.scan.kept_rows(self.far), share)
            moments, sums = job.gather(self.scan.table.run(job))
            if sums.pairs is not None:
                return self._problem(design, moments, sums)
            share /= 4  # it held some very large level

    def _forced(self, design: Design) -> set[str]:
        always = design.model_space(self.settings.always, self.settings.intercept).always
        forced = {term.name for term, own in zip(design.terms, always, strict=True) if own}
        return forced & {term.name for term in design.level_terms}

    def _given(self, design: Design) -> Ints:
        """Return the scanned columns of the other terms, given which the levels are judged.

        Those are all candidates, unless they would use up most rows. Then BIC chooses by steps.
        """
        columns = design.model_columns
        if self.expanded is not None:
            expanded = np.array([term.name in self.expanded for term in design.terms])
            return np.asarray(columns[expanded[design.term_of]])
        if 2 * len(columns) <= self.moments.rows or not design.family.quadratic:
            return columns
        space = design.model_space(self.settings.always, self.settings.intercept)
        data = Regression.of(self.moments.take(columns), space)
        data = Regression.of(data.moments, space.without(data.widths == 0))
        return np.asarray(columns[stepwise_search(Criterion(data, "bic")).models[0][space.term_of]])

    def _components(self, design: Design, problem: LevelProblem) -> Components:
        given = np.searchsorted(problem.columns, self._given(design))
        charge = max(float(np.log(self.moments.rows)), _LEAST_CHARGE)
        charge = 2.0 if self.settings.method == "aic" else charge
        return RestrictedLikelihood(problem, given, self._noise(design)).choose(
            self.start, self._forced(design), _parents(design), charge
        )

    def _noise(self, design: Design) -> Noise:
        """A level's sums have the noise of its weightiest rows, which may be above the others'."""
        if design.family.quadratic:
            return Noise()
        least, fixed = design.nominal_dispersion.least, design.nominal_dispersion.effective_weight
        if fixed is None and self.weighty_dispersion > _EXCESSIVE * least:
            least = self.weighty_dispersion
        return Noise(least, fixed is not None, _WIDEST_SD**2)


def _can_show_a_spread(rows: Ints) -> bool:
    """Whether enough levels repeat. The effect of one with a single row could be just noise."""
    levels, repeated = np.count_nonzero(rows), np.count_nonzero(rows > 1)
    return bool(levels >= _FEWEST_LEVELS and repeated >= min(levels / 2, MANY_LEVELS))


def _column_starts(design: Design) -> dict[str, int]:
    return {term.name: design.starts[term.name] for term in design.level_terms if term.width}


def _parents(design: Design) -> dict[str, str]:
    """Name the categorical of each slope."""
    return {term.name: term.grouping.name for term in design.level_terms if term.slope}
