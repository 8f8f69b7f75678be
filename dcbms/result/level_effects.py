"""The effect of each level of a shrunken or absorbed term, with its error."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dcbms.arrays import Floats
from dcbms.result.statistics import Statistics
from dcbms.stats.levels.fit import LevelFit
from dcbms.stats.posterior import Posterior
from dcbms.terms.design import Term

_LEVELS_AT_ONCE = 65_536


@dataclass(frozen=True)
class LevelEffects:
    """A shrunken effect is from the mean of all such levels, and an absorbed one from the rows'.

    The effect of a level's slope is the whole slope, with the part that all levels share.
    """

    statistics: Statistics
    levels: LevelFit
    posterior: Posterior

    @property
    def dispersion(self) -> float:
        """The phi over which the levels' variances are. A linear fit's is that of its own model."""
        quadratic = self.statistics.plan.family.quadratic
        return self.posterior.average.residual_variance if quadratic else self.levels.dispersion

    def rows(self, term: Term) -> Floats:
        """Count the used rows of each level."""
        solved, statistics = self.levels.term(term.name), self.statistics
        if solved:
            return solved.rows
        if statistics.level_sums and not term.width:
            return statistics.level_sums.terms[term.name].rows
        return statistics.counts.kept_by_column[statistics.plan.design.span(term)].astype(float)

    def contrasts(self, term: Term, own: slice = slice(None)) -> Floats:
        """Return the change of some levels' effects with each slope: (levels, model's columns)."""
        design, solved = self.statistics.plan.design, self.levels.term(term.name)
        columns = design.model_columns
        contrasts = np.zeros((len(self.rows(term)[own]), len(columns)))
        if solved:
            contrasts -= solved.solution[own].take(self.levels.columns.searchsorted(columns), 1)
        if term.slope:
            contrasts += columns == design.starts[term.slope.name]
        return contrasts

    def own_variances(self, term: Term) -> Floats:
        """Return the variance of each effect, given the other terms' slopes."""
        levels, solved = self.levels, self.levels.term(term.name)
        if solved is None:
            return np.zeros(len(self.rows(term)))
        of_mean = levels.intercept_variance + 1 / self.posterior.intercept_weight
        shared = 0 if solved.absorbed else of_mean * solved.solution[:, -1] ** 2
        return np.asarray(self.dispersion * (solved.variance + shared))

    def mean_and_sd(self, term: Term) -> tuple[Floats, Floats]:
        """Return those of each level's effect. An absorbed level without rows has NaN."""
        solved, fit = self.levels.term(term.name), self.posterior.average
        variance = self.own_variances(term)
        mean = solved.solution[:, -2].copy() if solved else np.zeros(len(variance))
        for start in range(0, len(mean), _LEVELS_AT_ONCE):
            own = slice(start, start + _LEVELS_AT_ONCE)
            contrasts = self.contrasts(term, own)[:, fit.columns]
            mean[own] += contrasts @ fit.mean
            variance[own] += np.maximum((contrasts @ fit.covariance * contrasts).sum(axis=1), 0)
        if term.absorbed:
            mean[self.rows(term) == 0] = variance[self.rows(term) == 0] = np.nan
        return mean, np.sqrt(variance)

    def table(self, term: Term) -> pd.DataFrame:
        """Tabulate a term's levels, with their 95% intervals and their rows."""
        mean, sd = self.mean_and_sd(term)
        half_width = self.posterior.half_width(0.95) * sd
        columns = {
            "effect": mean,
            "sd": sd,
            "lower": mean - half_width,
            "upper": mean + half_width,
            "rows": self.rows(term).astype(int),
        }
        return pd.DataFrame(columns, pd.Index(term.grouping.cells, name=term.grouping.name))

    def draw(self, term: Term, slopes: Floats, shift: Floats, rng: np.random.Generator) -> Floats:
        """Draw the effects (draws, levels), given draws of the slopes and of a `shift`.

        That is the part of the intercept's error which the levels cancel.
        """
        solved = self.levels.term(term.name)
        drawn = slopes @ self.contrasts(term).T
        if solved:
            sd = np.sqrt(self.dispersion * solved.variance)
            drawn += solved.solution[:, -2] - np.outer(shift, solved.solution[:, -1])
            drawn += sd * rng.standard_normal(drawn.shape)
        return np.asarray(drawn)

    def listed_terms(self, max_levels: int) -> list[Term]:
        """Return the terms whose levels are few enough to be listed among the coefficients."""
        return [
            term
            for term in self.statistics.plan.design.level_terms
            if term.is_main_effect
            and not term.absorbed
            and (
                term.width
                or (term.name in self.levels.names and len(self.rows(term)) <= max_levels)
            )
        ]
