"""The deviance that a model leaves, in the rows of the fit and in rows that it has not seen.

In a linear fit that is its residual sum of squares, which the moments give exactly. Any other fit
has two quadratics. The *secant* is near the deviance of every model, and the *tangent* is nearer
still for those that lack little. If a model loses the part t of what a reference model explains,
the secant gets the weight 1 - (1 - t)^3. That rises from 0 at the reference to 1 at the null
model, and steeply at first, since the tangent is soon far off.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcbms.arrays import Bools, Floats
from dcbms.stats.importance.players import Players
from dcbms.stats.linalg import pivoted_solve
from dcbms.stats.moments import Moments, leave_each_out, merged
from dcbms.stats.regression import Regression

_ROUNDING = 1e-15  # of a column's variance; the aliased columns have been taken out before
_MOST_FOLDS = 10


@dataclass(frozen=True)
class Deviances:
    """The regressions on some players whose residual sums of squares stand for the deviance."""

    secant: Regression  # in a linear fit, that of the rows themselves
    tangent: Regression | None
    reference: Bools  # (players,)

    def of(self, models: Bools) -> Floats:
        """Return the deviance of each of these models (models, players)."""
        far = residual_squares(self.secant, models)
        if self.tangent is None:
            return far
        [least] = residual_squares(self.secant, self.reference[None])
        near = residual_squares(self.tangent, np.vstack([models, self.reference]))
        near = least + near[:-1] - near[-1]
        lost = np.clip((far - least) / max(self.secant.total - least, self.secant.floor), 0, 1)
        return np.asarray(np.clip(far + (1 - lost) ** 3 * (near - far), 0, self.secant.total))


def residual_squares(data: Regression, models: Bools) -> Floats:
    """Return the residual sum of squares of each model, which is at least its rounding error.

    Unlike `select.models.solve_models`, this inverts no matrix, since a path has many wide models.
    """
    return np.maximum(data.gram.residual_squares(_slopes(data, models)), data.floor)


def _slopes(data: Regression, models: Bools) -> Floats:
    """Fit each model by least squares: (models, estimable columns), on unit scale."""
    gram, slopes = data.gram, np.zeros((len(models), len(data.estimable)))
    for own, basis in zip(slopes, data.aliases.examine(models).basis, strict=True):
        block = gram.features[basis][:, basis]
        own[basis], _ = pivoted_solve(block, gram.with_target[basis], _ROUNDING)
    return slopes


def optimism(players: Players, subsets: Sequence[Moments], models: Bools) -> Floats:
    """Return how much more deviance each model leaves when its coefficients are cross-validated.

    The `subsets` are over the model's columns. They are merged into at most ten folds.
    """
    count, space = min(len(subsets), _MOST_FOLDS), players.space
    subsets = [part.take(players.columns) for part in subsets]
    folds = [merged(subsets[first::count]) for first in range(count)]
    held_out = np.zeros(len(models))
    for fold, training in zip(folds, leave_each_out(folds), strict=True):
        data = Regression.of(training, space)
        slopes = np.zeros((len(models), training.columns))
        slopes[:, data.estimable] = _slopes(data, models) / data.scale
        centre = training.centre[:-1] * space.intercept
        level = training.target_mean * space.intercept
        held_out += [fold.squared_error(own, centre, level) for own in slopes]
    return held_out - residual_squares(Regression.of(merged(folds), space), models)
