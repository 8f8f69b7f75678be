"""What shrunken and absorbed terms add to a row's prediction, and to its variance."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.limits import LIMITS
from dcbms.stats.block import Block, Indicator, LinearPredictor
from dcbms.stats.levels.fit import LevelFit, SolvedTerm
from dcbms.terms.design import Design
from dcbms.terms.encoding import Encoded


class _RowLevels(NamedTuple):
    """Where some rows stand in one term."""

    term: SolvedTerm
    codes: Ints
    fitted: Floats  # each row's value z if the fit has rows of its level, and else 0
    new: Floats  # and the other way about


@dataclass(frozen=True, kw_only=True)
class LevelPredictor:
    """It runs on executors. A level without rows has no effect, and the spread of all levels."""

    terms: tuple[SolvedTerm, ...]  # whose `solution` is for `columns`, and then has the effects
    groupings: dict[str, str]  # the name of each term's categorical
    columns: Ints  # the scanned columns whose slopes are not all zero
    covariance: Floats  # of those slopes and the intercept
    dispersion: float
    new_variances: dict[str, float]  # of the effect of a level without rows
    intercept_variance: float  # which such a level cannot cancel, as the others do

    @classmethod
    def of(
        cls, design: Design, levels: LevelFit, mean: LinearPredictor, covariance: Floats
    ) -> Self:
        """Take a predictor of the reduced rows, and the covariance of its vector."""
        columns = np.flatnonzero(np.diag(covariance)[:-1] + np.abs(mean.coef))
        places, effects = levels.columns.searchsorted(columns), levels.effects(mean.coef)
        terms, new_variances = [], {}
        for term in levels.terms:
            solution = np.column_stack([term.solution[:, places], effects[term.name]])
            terms.append(replace(term, solution=solution, variance=np.empty(0)))
            spread = float(np.average(effects[term.name] ** 2, weights=term.rows))
            new_variances[term.name] = spread if term.absorbed else term.ratio * levels.dispersion
        with_intercept = np.append(columns, -1)
        return cls(
            terms=tuple(terms),
            groupings={term.name: term.grouping.name for term in design.level_terms},
            columns=columns,
            covariance=covariance[np.ix_(with_intercept, with_intercept)],
            dispersion=levels.dispersion,
            new_variances=new_variances,
            intercept_variance=levels.intercept_variance * levels.dispersion,
        )

    def _of_rows(self, encoded: Encoded) -> Iterator[_RowLevels]:
        for term in self.terms:
            own: Indicator = term.indicator(encoded.block)
            values = np.nan_to_num(own.times(np.ones(len(own.codes))))
            unknown = encoded.incomplete([self.groupings[term.name]]) | (term.rows[own.codes] == 0)
            yield _RowLevels(term, own.codes, values * ~unknown, values * unknown)

    def unseen(self, encoded: Encoded, *, absorbed: bool) -> dict[str, Bools]:
        """Mark the rows with a level that had no rows, by absorbed or by shrunken categorical."""
        return {
            own.term.name: (own.new != 0) & ~encoded.missing.get(own.term.name, np.False_)
            for own in self._of_rows(encoded)
            if own.term.absorbed == absorbed and own.term.name == self.groupings[own.term.name]
        }

    def effects(self, encoded: Encoded) -> tuple[Floats, Floats]:
        """Return the levels' part of each row's eta, and its variance given the other slopes."""
        eta, variance = np.zeros((2, len(encoded.block)))
        any_new = np.zeros(len(eta), bool)
        for own in self._of_rows(encoded):
            eta += own.fitted * own.term.solution[own.codes, -1]
            variance += self._deviations(own) ** 2 + own.new**2 * self.new_variances[own.term.name]
            any_new |= own.new != 0
        return eta, variance + any_new * self.intercept_variance

    def shrunken_variance(self, encoded: Encoded) -> Floats:
        """Return the variance that a row's mean is taken over. An absorbed effect has none."""
        variance = np.zeros(len(encoded.block))
        for own in self._of_rows(encoded):
            variance += own.new**2 * self.new_variances[own.term.name]
            variance += 0 if own.term.absorbed else self._deviations(own) ** 2
        return variance

    def _deviations(self, own: _RowLevels) -> Floats:
        """Return the signed standard deviation that a fitted level adds to each row's eta."""
        from_centre = (own.fitted - own.term.centre[own.codes]) * (own.new == 0)
        return np.asarray(from_centre * np.sqrt(self.dispersion * own.term.row_variance[own.codes]))

    def reduced_rows(self, encoded: Encoded) -> Iterator[tuple[slice, Floats]]:
        """Yield runs of rows, with the change of their eta with each slope and the intercept."""
        block: Block = encoded.block
        levels = list(self._of_rows(encoded))
        step = max(LIMITS.reduced_cells // 4 // (len(self.columns) + 1), 1)
        for start in range(0, len(block), step):
            rows = slice(start, start + step)
            part = block.take(rows)
            reduced = np.vstack([part.columns(self.columns), np.ones(len(part))])
            for own in levels:
                reduced[:-1] -= own.term.solution[own.codes[rows], :-1].T * own.fitted[rows]
            yield rows, reduced

    def variance_of_slopes(self, encoded: Encoded) -> Floats:
        """Return what the errors of the other slopes and the intercept add to each row's eta."""
        variance = np.zeros(len(encoded.block))
        for rows, reduced in self.reduced_rows(encoded):
            variance[rows] = (self.covariance @ reduced * reduced).sum(axis=0)
        return np.maximum(variance, 0)

    def draw_errors(self, encoded: Encoded, errors: Floats, rng: np.random.Generator) -> Floats:
        """Draw the errors of eta (draws, rows), given `errors` (draws, vector) of the predictor.

        Rows of one fitted level share its draws. Each row with a new level has its own.
        """
        drawn = np.zeros((len(errors), len(encoded.block)))
        for rows, reduced in self.reduced_rows(encoded):
            drawn[:, rows] = errors[:, np.append(self.columns, -1)] @ reduced
        unshared = self.effects(encoded)[1]
        for own in self._of_rows(encoded):
            levels, level_of = np.unique(own.codes, return_inverse=True)
            deviations = self._deviations(own)
            drawn += rng.standard_normal((len(errors), len(levels)))[:, level_of] * deviations
            unshared -= deviations**2
        return drawn + rng.standard_normal(drawn.shape) * np.sqrt(np.maximum(unshared, 0))
