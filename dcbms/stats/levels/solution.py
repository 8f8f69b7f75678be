"""From a problem and its thetas to a `LevelFit`. It runs on the driver."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dcbms.arrays import Floats
from dcbms.stats.levels.fit import LevelFit, SolvedTerm, over_scanned_columns
from dcbms.stats.levels.problem import Elimination, LevelProblem
from dcbms.stats.levels.reml import Components
from dcbms.stats.moments import Moments

_TOLERANCE = 1e-13  # below that at which a search takes columns to be aliased
_SCANNED_TOLERANCE = 1e-10  # where each step costs two scans


def solve_levels(
    problem: LevelProblem,
    components: Components,
    starts: Mapping[str, int],
    parents: Mapping[str, str],
) -> LevelFit:
    """Solve for the terms that belong. Its `described` moments have no effects yet.

    `starts` has the first column of those that were scanned as columns, and `parents` each slope's
    categorical.
    """
    ratios = components.ratios
    solved = problem.eliminate(ratios, _TOLERANCE if problem.sums.pairs else _SCANNED_TOLERANCE)
    moments, intercept_variance = _reduce_moments(problem, solved)
    equations, terms = solved.equations, []
    variances = equations.variances() if ratios else {}
    for name, ratio in ratios.items():
        sums, solution, variance = (
            problem.sums.terms[name],
            solved.solution.effects[name],
            variances[name],
        )
        if moments.anchor.any():
            solution[:, -2] += solution[:, :-2] @ moments.anchor
        row_variance: Floats = 1 / equations.diagonal(name)
        centre: Floats = np.zeros(sums.levels)
        if name in parents:
            row_variance, centre = variance, sums.totals / equations.diagonal(parents[name])
        terms.append(
            SolvedTerm(
                name=name,
                start=starts.get(name),
                ratio=ratio,
                df=problem.absorbed_ranks.get(name, float((1 - variance / ratio).sum())),
                rows=sums.rows.copy(),
                solution=solution,
                variance=variance,
                row_variance=row_variance,
                centre=centre,
            )
        )
    return LevelFit(
        terms=tuple(terms),
        probabilities=components.probabilities,
        columns=problem.columns,
        moments=over_scanned_columns(moments, problem.columns, problem.scanned),
        described=problem.moments,
        intercept_variance=intercept_variance,
        optimism=1 + sum(_mean_odds(term, problem.squares[term.name]) for term in terms),
        converged=components.converged and solved.solution.converged,
    )


def _symmetric(matrix: Floats) -> Floats:
    """Make both triangles equal to the last digit, since a stored fit keeps only one."""
    return (matrix + matrix.T) / 2


def _mean_odds(term: SolvedTerm, squares: Floats) -> float:
    """Return the variance over phi that a term's errors add to a row which is left out."""
    repeated = term.rows > term.absorbed
    df = squares * term.row_variance
    if term.centre.any():
        df = 1 - term.variance / term.ratio
    leverage, rows = df[repeated] / term.rows[repeated], term.rows[repeated]
    return float(rows @ (leverage / np.maximum(1 - leverage, 1e-12)) / max(rows.sum(), 1))


def _reduce_moments(problem: LevelProblem, solved: Elimination) -> tuple[Moments, float]:
    """Return the moments of the reduced rows, and what the levels add to the intercept's variance.

    The solution is changed in place, so that the reduced rows have the mean at which generalised
    least squares centres the columns. Absorbed effects get a mean of zero over the rows.
    """
    moments, products, effects = problem.moments, solved.products, solved.solution.effects
    reduced = replace(moments, rows=problem.rows, cross=_symmetric(products[:-1, :-1]))
    if not problem.intercept:
        return replace(reduced, mean=-moments.origin), 0.0
    if problem.absorbed:
        mean = moments.mean
        for name in problem.absorbed:
            own = problem.squares[name] @ effects[name] / moments.weight
            effects[name] -= own
            mean = mean + own[:-1]
        return replace(reduced, mean=mean), 0.0
    shift = products[-1, :-1] / products[-1, -1]
    for solution in effects.values():
        for column, own in enumerate(shift):
            solution[:, column] -= own * solution[:, -1]
    cross = reduced.cross - np.outer(shift, products[-1, :-1])
    variance = max(1 / products[-1, -1] - 1 / moments.weight, 0)
    return replace(reduced, mean=moments.mean + shift, cross=_symmetric(cross)), float(variance)


def describe_terms(problem: LevelProblem, levels: LevelFit, coef: Floats) -> LevelFit:
    """Give the rows' moments one more column for each term: its part of eta at `coef`.

    A shrunken term's squares are those that its true effects are expected to have. A regression on
    that column then explains what the levels do, and none of the noise that they were fitted to.
    """
    moments, names = problem.moments, [term.name for term in levels.terms]
    effects, size = levels.effects(coef), moments.columns + len(names) + 1
    added = slice(moments.columns, size - 1)
    column_map = np.append(np.arange(moments.columns), size - 1)
    products, mean = np.zeros((size, size)), np.zeros(size)
    products[np.ix_(column_map, column_map)] = problem.products[:-1, :-1]
    products[added, added] = _products_of_effects(problem, names, effects)
    for place, term in enumerate(levels.terms, moments.columns):
        *with_columns, total = effects[term.name] @ problem.right_sides[term.name]
        products[place, column_map] = products[column_map, place] = with_columns
        products[place, place] += 0 if term.absorbed else levels.dispersion * term.df
        mean[place] = total / moments.weight * problem.intercept
    products -= moments.weight * np.outer(mean, mean)
    origin = np.insert(moments.origin, -1, np.zeros(len(names)))
    mean[column_map] = moments.mean if problem.intercept else -moments.origin
    anchor = np.append(moments.anchor, np.zeros(len(names)))
    described = replace(
        moments, mean=mean, cross=_symmetric(products), origin=origin, anchor=anchor
    )
    return replace(levels, described=described, described_terms=levels.names)


def _products_of_effects(
    problem: LevelProblem, names: Sequence[str], effects: Mapping[str, Floats]
) -> Floats:
    """Return the sums of w (Z_a u_a) (Z_b u_b) for each two terms a and b."""
    products = np.diag(np.array([problem.squares[name] @ effects[name] ** 2 for name in names]))
    for first, name in enumerate(names):
        for second, other in enumerate(names[:first]):
            coupled = problem.coupling.between([other], [name]) @ effects[name][:, None]
            products[first, second] = products[second, first] = effects[other] @ coupled[:, 0]
    return products
