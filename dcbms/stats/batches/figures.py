"""What a batch's sums say of it: a few figures, each with the variance that chance gives it.

Each figure is measured on the batch's own rows, and about their own means. So noise that all the
rows of a day share moves only its level, and a batch has no say on a column that it holds constant.
The variances are sandwiches too, so that no single row can make a batch look far.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.batches.steps import complete_step
from dcbms.stats.batches.sums import BatchSums
from dcbms.stats.block import LinearPredictor
from dcbms.stats.families import Family
from dcbms.stats.moments import Moments

LOST, LEVEL, NOISE, CALIBRATION = range(4)
"""The places of the figures that every batch has, which a slope for each column follows.

They are the share of its rows that are missing or screened, its mean residual, the logarithm of its
residuals' standard deviation, and the slope of its residuals on its predictions.
"""

FIRST_COLUMN = 4

_CONSTANT = 1e-10  # of a column's sum of squares: a smaller variance within a batch is rounding


@dataclass(frozen=True)
class Figures:
    """The figures of some batches. Each array is (batches, figures), with NaN where unknown."""

    value: Floats
    chance: Floats  # its variance
    size: Floats  # how far a unit of it moves the batch's predictions, as a standard deviation
    allowance: Floats  # a generous further variance, for the errors of an update's reference

    def __len__(self) -> int:
        return len(self.value)

    def take(self, batches: Ints | Bools | slice) -> "Figures":
        """Pick some batches."""
        return Figures(*(getattr(self, f.name)[batches] for f in fields(self)))

    @classmethod
    def join(cls, parts: Sequence["Figures"]) -> "Figures":
        """Concatenate batches that have the same figures."""
        return cls(*(np.vstack([getattr(part, f.name) for part in parts]) for f in fields(cls)))


@dataclass(frozen=True)
class Measurement:
    """The figures of some batches, and what else their sums show. The rest is by batch."""

    figures: Figures
    error: Floats  # the root mean square of the Pearson residuals
    weights: Floats  # the sum of the working weights
    means: Floats  # (batches, scanned columns)
    variances: Floats  # likewise, within each batch


def measure_batches(
    sums: BatchSums,
    *,
    read: Ints,
    lost: Ints,
    columns: Ints,
    family: Family,
    reference: LinearPredictor,
    used: Moments,
    variance: float,
) -> Measurement:
    """Work out the figures of batches that had so many rows `read` and `lost`.

    They get slopes for `columns`. `used` are the fit's rows, and `variance` is that of a residual
    of weight 1.
    """
    rows, weight, score, score_squares, weight_squares, weighted_score, squares, fourths = (
        sums.totals.T[..., None]
    )
    x, score_x, score_squares_x, x_squares, score_squares_x_squares = sums.products.swapaxes(0, 1)
    with np.errstate(all="ignore"):
        level, means = score / weight, x / weight
        level_meat = score_squares - 2 * level * weighted_score + level**2 * weight_squares
        own_variance = (squares - level * score) / (rows - 1)
        noise = np.log(np.maximum(own_variance, 1e-12 * variance)) / 2
        noise_chance = np.maximum(2 / rows, fourths / squares**2 - 1 / rows) / 4

        within = x_squares - means * x
        varying = np.where(within > _CONSTANT * x_squares, within, np.nan)
        gradient = score_x - means * score
        meat = score_squares_x_squares - 2 * means * score_squares_x + means**2 * score_squares
        slopes, slope_chance = gradient / varying, np.maximum(variance / varying, meat / varying**2)
        variances = np.maximum(within, 0) / weight

        level_chance = np.maximum(variance / weight, level_meat / weight**2)
        if not family.quadratic:
            eta_mean, eta_sd = means[:, -1:] + reference.intercept, np.sqrt(variances[:, -1:])
            eta_mean = eta_mean * family.bounded  # under a log link, only differences matter
            step = slopes[:, -1:]
            move = complete_step(family.link, level, step, eta_mean, eta_sd, variance / weight)
            level_chance *= np.fmin((move.level / level) ** 2, 1)
            level = move.level
            # What a column's slope shares with that on eta is moved with it, and the rest rescaled.
            cross = used.cross[:-1, :-1]
            shared = np.append(np.nan_to_num(cross @ reference.coef / np.diag(cross)), 1)
            rest = slopes - shared * np.nan_to_num(step)
            slopes = shared * np.nan_to_num(move.calibration) + rest / move.information
            # A slope on eta that grows in the completion is no surer for it than its step was.
            growth = np.fmin(
                np.abs(move.calibration / step), 1 / np.abs(move.calibration_information)
            )
            added = np.nan_to_num(np.maximum(growth**2 - 1, 0) * slope_chance[:, -1:])
            slope_chance = np.maximum(
                slope_chance / np.minimum(move.information, 1) ** 2,
                slope_chance + shared**2 * added,
            )
        error = np.sqrt(squares / rows)
    chosen = np.append(-1, columns)
    figures = Figures(
        value=np.hstack([(lost / read)[:, None], level, noise, slopes[:, chosen]]),
        chance=np.hstack(
            [0.25 / read[:, None], level_chance, noise_chance, slope_chance[:, chosen]]
        ),
        size=np.hstack([np.ones((len(read), CALIBRATION)), np.sqrt(variances[:, chosen])]),
        allowance=np.zeros((len(read), FIRST_COLUMN + len(columns))),
    )
    figures.value[~np.isfinite(figures.value + figures.chance)] = np.nan
    return Measurement(figures, error[:, 0], weight[:, 0], means[:, :-1], variances[:, :-1])
