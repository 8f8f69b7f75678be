"""Each shrunken term's theta, by restricted maximum likelihood (REML), and whether it belongs.

With G the cross-products that the levels leave of the other columns, RSS the residual sum of
squares on those, and n the rows less their rank, minus twice the log likelihood is

    log det A + sum of levels * log theta + log det G + RSS / phi + n log phi.

Its derivative in a term's log theta is df - q. Here df is the effective number of the term's
parameters, and q = |u|^2 / (theta phi). The steps are Fisher scoring with the average information
of Gilmour, Thompson and Cullis (1995), which needs one more solve and no further trace.

A term is one parameter, so its log odds are half of its likelihood ratio statistic less the charge
for one: log n, as in BIC. The weakest term goes, and the others are fitted again, until all pass.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls
from scipy.special import expit

from dcbms.arrays import Floats, Ints
from dcbms.stats.levels.problem import ABSORBED, Elimination, LevelProblem
from dcbms.stats.linalg import independent_columns, ridge_cholesky

_TOLERANCE = 1e-8  # of the solves
_ALIASED = 1e-7  # of a column's squares, which is above that
_MOST_STEPS = 50
_LARGEST_FACTOR = 30.0  # by which one step changes a theta
_SETTLED_GAIN = 1e-3  # in log likelihood
_SETTLED_CHANGE = 0.003  # of a theta, which a million levels measure no better
_LARGEST_RATIO = 1e10  # of the levels' variance to that of their estimates
_LEAST_INFORMATION = 1e-6  # in any direction, on unit scale
_NO_DOUBT = 60.0  # a Wald statistic beyond which the likelihood ratio's is not worked out


class Noise(NamedTuple):
    """What is known beforehand of the dispersion phi, and of the effects."""

    least: float = 0.0
    fixed: bool = False  # whether phi is just that
    widest_variance: float = np.inf  # of the effects; separated levels would take it to infinity


@dataclass(frozen=True, kw_only=True)
class _Point:
    """The likelihood at some thetas. Arrays run over the shrunken terms among `ratios`."""

    ratios: dict[str, float]
    names: list[str]
    dispersion: float
    deviance: float | None  # minus twice the log likelihood; None unless the equations are exact
    df: Floats
    score: Floats  # the derivative in log theta
    information: Floats  # on log theta

    @property
    def wald(self) -> Floats:
        """Each theta over its standard error, squared."""
        root = ridge_cholesky(self.information, 1e-9)
        return np.asarray(1 / (np.linalg.inv(root) ** 2).sum(axis=1))

    @property
    def rough_statistics(self) -> Floats:
        """The likelihood ratio statistics that levels of one size would give with these errors.

        Such levels have the information L r^2 / 2 and df = L r, where r is their reliability.
        """
        reliability = np.clip(2 * self.wald / self.df, 1e-6, 1 - 1e-6)
        gain = reliability / (1 - reliability) + np.log1p(-reliability)
        return np.asarray(self.df / reliability * gain)


class Components(NamedTuple):
    """The thetas of the terms that belong, and each candidate's probability."""

    ratios: dict[str, float]
    probabilities: dict[str, float]
    converged: bool


@dataclass(frozen=True)
class RestrictedLikelihood:
    """The likelihood of the thetas, given a model with some of the problem's columns."""

    problem: LevelProblem
    given: Ints  # places in the problem's `columns`
    noise: Noise

    def choose(
        self,
        start: Mapping[str, float],
        forced: Collection[str],
        parents: Mapping[str, str],
        charge: float,
    ) -> Components:
        """Keep the terms that earn their `charge`, are `forced`, or are a kept slope's parent.

        `start` has earlier thetas, where there are any.
        """
        problem = self.problem
        ratios = {name: start.get(name) or self._first_ratio(name) for name in problem.sums.terms}
        ratios |= dict.fromkeys(problem.absorbed, ABSORBED)
        statistics, converged = dict.fromkeys(ratios, np.inf), True
        while len(ratios) > len(problem.absorbed):
            point, converged = self._maximise(ratios)
            ratios = point.ratios
            needed = {*forced, *(parents[name] for name in ratios if name in parents)}
            rough = dict(zip(point.names, point.rough_statistics, strict=True))
            for name in sorted(rough.keys() - set(forced), key=lambda name: (rough[name], name)):
                statistics[name] = self._statistic(point, name)
                if statistics[name] < charge and name not in needed:
                    ratios = {other: ratio for other, ratio in ratios.items() if other != name}
                    break
            else:
                break
        probabilities = {name: float(expit((own - charge) / 2)) for name, own in statistics.items()}
        for slope, parent in parents.items():
            probabilities[parent] = max(probabilities[parent], probabilities[slope])
        return Components(ratios, probabilities, converged)

    def _first_ratio(self, name: str) -> float:
        """Start where the levels add half as much variance as the noise."""
        return 0.5 * self.problem.scanned.rows / max(self.problem.squares[name].sum(), 1e-300)

    def _statistic(self, point: _Point, name: str) -> float:
        """Return twice the log likelihood that is lost without a term."""
        place = point.names.index(name)
        rough = float(point.rough_statistics[place])
        if point.deviance is None or point.wald[place] > _NO_DOUBT or rough < 1:
            return rough
        others = {other: ratio for other, ratio in point.ratios.items() if other != name}
        without, _ = self._maximise(others)
        return rough if without.deviance is None else max(without.deviance - point.deviance, 0)

    def _maximise(self, ratios: Mapping[str, float]) -> tuple[_Point, bool]:
        """Climb from these thetas. A step that turns back halves the later ones."""
        point, length, last = self._evaluate(dict(ratios)), 1.0, None
        for _ in range(_MOST_STEPS):
            if not point.names:
                return point, True
            change = self._scoring_step(point)
            if point.score @ change < 2 * _SETTLED_GAIN or np.abs(change).max() < _SETTLED_CHANGE:
                return point, True
            if last is not None and point.score @ last[0] < -last[1] / 2:
                length /= 2
            last = change, point.score @ change
            moved = zip(point.names, 1 + length * change, strict=True)
            point = self._evaluate(point.ratios | {k: point.ratios[k] * f for k, f in moved})
        return point, False

    def _scoring_step(self, point: _Point) -> Floats:
        """Return the relative change of each theta, which leaves it positive and finite."""
        problem, most = self.problem, []
        for name in point.names:
            squares = problem.squares[name]
            by_spread = self.noise.widest_variance / point.dispersion * problem.scanned.weight
            largest = min(_LARGEST_RATIO * len(squares), by_spread) / max(squares.sum(), 1e-300)
            most.append(min(largest / point.ratios[name], _LARGEST_FACTOR) - 1)
        least = 1 / _LARGEST_FACTOR - 1
        free = (np.array(most) > _SETTLED_CHANGE) | (point.score < 0)
        change = np.zeros(len(free))
        if free.any():
            root = ridge_cholesky(point.information[np.ix_(free, free)], 1e-9)
            target = np.linalg.solve(root.T, point.score[free]) - root.sum(axis=1) * least
            change[free] = least + nnls(root, target)[0]
        return np.asarray(np.minimum(change, np.maximum(most, least)))

    @cached_property
    def _bases(self) -> list[Ints]:
        return []

    def _basis(self, products: Floats) -> Ints:
        """Return the intercept's and the given columns that are independent, as first found."""
        if not self._bases:
            columns = self.given
            if self.problem.intercept:
                columns = np.append(len(products) - 1, columns)
            columns = columns[np.diag(products)[columns] > 0]
            independent = independent_columns(products[np.ix_(columns, columns)], _ALIASED)
            self._bases.append(columns[independent])
        return self._bases[0]

    def _evaluate(self, ratios: dict[str, float]) -> _Point:
        problem, noise = self.problem, self.noise
        solved = problem.eliminate(ratios, _TOLERANCE)
        products, basis = solved.products, self._basis(solved.products)
        root = ridge_cholesky(products[np.ix_(basis, basis)], 1e-14)
        whitening = np.zeros((len(products), len(basis)))  # W, for which W W' inverts G
        whitening[basis] = solve_triangular(root, np.eye(len(basis)))

        contrast = np.append(problem.moments.anchor, [1.0, 0.0])
        contrast[basis] = 0
        contrast -= whitening @ (contrast @ products @ whitening)
        floor = 1e-14 * problem.products[-2, -2] + 1e-290
        squares = max(float(contrast @ products @ contrast), floor)
        df_resid = max(problem.rows - len(basis) - bool(problem.absorbed), 1)
        estimated = not noise.fixed and squares / df_resid > noise.least
        dispersion = squares / df_resid if estimated else noise.least

        names = [name for name, ratio in ratios.items() if ratio != ABSORBED]
        deviance = None
        if not ratios or solved.equations.is_exact:
            deviance = squares / dispersion + df_resid * np.log(dispersion)
            deviance += 2 * np.log(np.diag(root)).sum()
            deviance += sum(len(problem.squares[name]) * np.log(ratios[name]) for name in names)
            deviance += solved.equations.log_determinant() if ratios else 0
        df, q, average = _derivatives(solved, names, contrast, whitening)
        q, average = q / dispersion, average / dispersion
        if estimated:
            average -= np.outer(q, q) / df_resid
        # Far from the maximum the average information grows with q, and the expected one with df.
        scale = np.sqrt(df / q)
        information = average * np.outer(scale, scale) / 2
        information[np.diag_indices_from(information)] = np.maximum(
            np.diag(information), 1e-6 * df**2 / problem.scanned.rows
        )
        return _Point(
            ratios=ratios,
            names=names,
            dispersion=dispersion,
            deviance=deviance,
            df=df,
            score=(q - df) / 2,
            information=_positive_definite(information),
        )


def _positive_definite(information: Floats) -> Floats:
    """Lift the eigenvalues that the solves' errors leave negative, where two terms are alike."""
    scale = np.sqrt(np.diag(information))
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    root = scale[:, None] * vectors * np.sqrt(np.maximum(values, _LEAST_INFORMATION))
    return np.asarray(root @ root.T)


def _derivatives(
    solved: Elimination, names: list[str], contrast: Floats, whitening: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return each term's df, its |u|^2 / theta, and twice the average information times phi.

    With C the covariance of all effects over phi, and e a term's u / theta, those are
    levels - trace(C) / theta, e'u, and e'u - e'Ce. C is A^-1, plus U G^-1 U' for the slopes' error.
    """
    if not names:
        return np.empty(0), np.empty(0), np.empty((0, 0))
    equations, solutions = solved.equations, solved.solution.effects
    traces = equations.traces()
    df, q = np.empty((2, len(names)))
    pulls = {name: np.zeros((len(own), len(names))) for name, own in solutions.items()}
    through_slopes = np.empty((len(names), whitening.shape[1]))
    for place, name in enumerate(names):
        solution, precision = solutions[name], equations.precisions[name]
        effects = solution @ contrast
        trace = traces[name] + np.vdot(solution.T @ solution @ whitening, whitening)
        df[place], q[place] = len(effects) - precision * trace, precision * effects @ effects
        pulls[name][:, place] = precision * effects
        through_slopes[place] = precision * effects @ solution @ whitening
    explained = equations.solve(pulls, _TOLERANCE).explained + through_slopes @ through_slopes.T
    return np.maximum(df, 1e-9), np.maximum(q, 1e-290), np.diag(q) - explained
