"""How far batches are from their peers, figure by figure, in spreads of those peers.

Real days differ by more than chance, so a figure's variance is what chance gives it plus a part
between batches, which is estimated robustly from the peers. Few peers show that part poorly, and it
is then raised as Student's t would raise it. As with subsets, a batch is far beyond `FAR` spreads,
and never for a difference that is too small to matter.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.batches.figures import CALIBRATION, LEVEL, LOST, NOISE, Figures
from dcbms.stats.block import LinearPredictor
from dcbms.stats.combine.outlying import FAR
from dcbms.stats.families import Family
from dcbms.stats.moments import Moments

_USUAL_SHARE = 0.8  # of the peers, which set the spread: so weekends, at two in seven, are usual
_ACCEPTED_SHARE = 0.9  # likewise of batches that a fit has used, which takes in one day a week
RECENT = 5  # batches, whose median follows a slow drift
_FALSE_ALARMS = 1e-3  # for each figure, however few the peers
_EFFICIENCY = 0.6  # of a quantile as an estimate of spread, against a standard deviation

_SLOPE_CHANCE = 0.5
"""A slope's score is divided by its own size, so its tails are no heavier than the normal's. It
needs only this share of its variance by chance, which puts `FAR` at 5.7 standard errors."""


@dataclass(frozen=True)
class Scales:
    """The sizes that differences between batches are held against. All but one are in eta."""

    variance: float  # of a residual of weight 1
    noise: float  # the standard deviation of a typical row's residual
    signal: float  # that of eta
    unit: float  # a large move of eta: the target's standard deviation, or 1 under a link

    @classmethod
    def of(
        cls, rows: Moments, reference: LinearPredictor, variance: float, family: Family
    ) -> "Scales":
        """Measure them on the moments of some working rows."""
        noise = float(np.sqrt(variance * rows.rows / rows.weight))
        _, signal = reference.mean_and_sd(rows)
        return cls(
            variance, noise, signal, float(np.hypot(noise, signal)) if family.quadratic else 1.0
        )

    @property
    def enough_rows(self) -> float:
        """The rows of a batch with which a slope that is off by a material amount is far."""
        return _SLOPE_CHANCE * (FAR * self.noise / self.material) ** 2

    @property
    def material(self) -> float:
        """The least change of the predictions that matters.

        It is a quarter of the noise or of the signal, so that the loss of a weak signal counts too.
        """
        return min(self.noise, self.unit, max(self.signal, min(self.noise, self.unit) / 5)) / 4

    def least(self, figures: int) -> Floats:
        """Return that least difference for each figure: half the rows, or twice the noise."""
        least = np.full(figures, self.material)
        least[[LOST, NOISE]] = 0.5, np.log(2)
        return least

    def gross(self, figures: int) -> Floats:
        """Return the differences that no real batches are taken to have, if peers cannot tell."""
        gross = np.full(figures, min(self.noise, self.unit))
        gross[[LOST, LEVEL, NOISE]] = 0.5, 4 * self.unit, np.log(4)
        return gross


def quantiles(values: Floats, share: float) -> Floats:
    """Return each column's quantile over its known values, rounded down to one of them, or NaN."""
    if not len(values):
        return np.full(values.shape[1], np.nan)
    last = np.maximum(np.count_nonzero(~np.isnan(values), axis=0) - 1, 0)
    return np.take_along_axis(np.sort(values, axis=0), (last * share).astype(int)[None], 0).ravel()


def medians(values: Floats) -> Floats:
    """Return each column's median over its known values, or NaN. NumPy's is slow, and warns."""
    return (quantiles(values, 0.5) - quantiles(-values, 0.5)) / 2


@dataclass(frozen=True)
class Peers:
    """What some batches show to be usual. Each array is (figures,)."""

    scales: Scales
    count: Ints  # of the peers that have the figure
    centre: Floats
    between: Floats  # the variance between batches; NaN if no peer has the figure

    @classmethod
    def of(
        cls, peers: Figures, scales: Scales, *, accepted: bool = False, fitted: float = 0
    ) -> "Peers":
        """Find the median, and the variance at which most of the peers are as near as is due.

        Unless a fit has `accepted` the peers, a minority of them cannot make the gross seem usual.
        So many parameters were `fitted` to the figures, each at the cost of a degree of freedom.
        """
        known = ~np.isnan(peers.value)
        count, centre = np.count_nonzero(known, axis=0), medians(peers.value)
        with np.errstate(invalid="ignore"):
            chance, size = (
                medians(np.where(known, each, np.nan)) for each in (peers.chance, peers.size)
            )

        def variance_for(share: float) -> Floats:
            squares = ((peers.value - centre) / ndtri((1 + share) / 2)) ** 2
            return np.maximum(quantiles(squares - peers.chance, share), 0)

        with np.errstate(all="ignore"):
            between = variance_for(_ACCEPTED_SHARE if accepted else _USUAL_SHARE)
            widening = stdtrit(_EFFICIENCY * (count - 1 - fitted), 1 - _FALSE_ALARMS / 2) / FAR
            widened = np.maximum(widening, 1) ** 2 * (between + chance) - chance
            widest = (scales.gross(len(count)) / FAR / size) ** 2
            least = between if accepted else variance_for(0.5)
        return cls(scales, count, centre, np.maximum(least, np.fmin(widened, widest)))

    def spreads(self, batches: Figures) -> Floats:
        """Return the spread of each figure of these batches: (batches, figures)."""
        figures = len(self.centre)
        with np.errstate(divide="ignore"):
            unknown = (self.scales.gross(figures) / FAR / batches.size) ** 2
            least = self.scales.least(figures) / FAR / batches.size
        between = np.where(np.isnan(self.between), unknown, self.between)
        shares = np.where(np.arange(figures) < CALIBRATION, 1, _SLOPE_CHANCE)
        chance = (batches.chance + batches.allowance) * shares
        return np.asarray(np.maximum(np.sqrt(chance + between), least))

    def distances(self, batches: Figures, centres: Floats | None = None) -> Floats:
        """Return how many spreads each figure lies outside the range of some `centres`.

        Those are (any, figures), and by default the peers' median. The result has a sign, and is 0
        where the figure is unknown. Less noise, or fewer lost rows, is no distance.
        """
        centres = self.centre[None] if centres is None else centres
        nearest = np.clip(batches.value, np.fmin.reduce(centres), np.fmax.reduce(centres))
        distances = np.nan_to_num((batches.value - nearest) / self.spreads(batches))
        distances[:, [LOST, NOISE]] = np.maximum(distances[:, [LOST, NOISE]], 0)
        return np.asarray(distances)


def level_allowance(
    peers: Figures,
    scales: Scales,
    *,
    by_chance: Floats,
    leverage: Floats,
    fitted_levels: float,
    peer_rows: Floats,
    own_rows: Floats,
) -> Floats:
    """Return the variance that new batches' levels have beyond their peers': (new batches,).

    The prediction of a level errs `by_chance`, and by the variance between batches times its
    `leverage` among them. The peers' own levels understate that variance if features were fitted to
    them, and if each holds more days than a new batch does. Past a leverage of a half, the
    prediction rests on the form of the model, and the peers say ever less about its error.
    """
    widest = (scales.gross(CALIBRATION)[LEVEL] / FAR) ** 2
    between = np.fmin(
        Peers.of(peers, scales, accepted=True, fitted=fitted_levels).between[LEVEL], widest
    )
    [small_peer] = quantiles(peer_rows[:, None], 1 - _ACCEPTED_SHARE)
    more_days = np.fmax(small_peer / np.maximum(own_rows, 1) - 1, 0)
    understated = fitted_levels / max(len(peers), 1) + more_days
    extrapolated = widest * np.maximum(2 * leverage - 1, 0)
    allowance = by_chance + between * (leverage + understated) + extrapolated
    return np.asarray(np.minimum(allowance, widest))


def is_far(distances: Floats) -> Bools:
    """Mark the batches that are far in any figure, given their distances (batches, figures)."""
    return np.asarray((np.abs(distances) > FAR).any(axis=1))


def far_among(batches: Figures, scales: Scales) -> Bools:
    """Mark the batches that are far from the median of them all. It takes three to tell."""
    if len(batches) < 3:
        return np.zeros(len(batches), bool)
    return is_far(Peers.of(batches, scales).distances(batches))


def far_from_used(new: Figures, used: Figures, scales: Scales, expected: Floats) -> Bools:
    """Mark the `new` batches that are far from the `used` ones, which are in order of time.

    A batch is near if it is like all of those, like the latest, or as the fit itself predicts.
    `expected` (figures,) is one more such centre, with NaN where it says nothing.
    """
    peers = Peers.of(used, scales, accepted=True)
    as_predicted = np.zeros_like(expected)
    as_predicted[NOISE] = np.log(scales.variance) / 2
    centres = np.array([peers.centre, medians(used.value[-RECENT:]), as_predicted, expected])
    far = is_far(peers.distances(new, centres))
    if len(new) > len(used):  # the new ones then know each other better
        far |= far_among(Figures.join([used, new]), scales)[len(used) :]
    return far
