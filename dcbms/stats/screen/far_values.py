"""The trial of a feature's far values, which sets its bounds.

One robust fit gives each set of far values a slope of its own, beside the slope of the feature's
other values. Damage to a feature leaves the target as it was. So a set is damage if the others'
slope clearly calls for an effect out there, the targets show next to none of it, and the set would
pull that slope far. A set whose targets miss the fit in any other way is left to `far_targets`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Literal, NamedTuple

import numpy as np

from dcbms.arrays import MAD_TO_SD, Bools, Floats, Ints
from dcbms.stats.block import HUGE, Block
from dcbms.stats.screen import tails
from dcbms.stats.screen.harm import CLEAR, is_harm, loss_from_wider_noise
from dcbms.stats.screen.robust_fit import Pilot, RobustFit, fit_robustly, flat_fit, typical_size

_NO_EFFECT = 0.15  # of the effect. Values in a unit ten times too small show 0.1 of it.
_LEAST_NOISE = 0.1  # of a linear fit's target's spread, so that no tiny slope is worth a discard
_ABSURD_EFFECT = 30.0  # on a log or logit scale, where it is a factor of 1e13


_Verdict = Literal["plausible", "misfit", "damage"]


class _FarSet(NamedTuple):
    """The values of one feature, on one side, from one valley or gap to the next."""

    column: int
    edge: float  # where they begin, with the sign of their side
    rows: Bools


@dataclass(frozen=True)
class Bounds:
    """The limits of each column (numeric,), and what their trial found of each row (rows,)."""

    low: Floats
    high: Floats
    plausible: Bools  # the row has a far value, and its set's targets agree with the others' fit
    wrong_unit: Bools  # it is in a damaged set of many values, whose smaller ones may be in bounds

    def out_of_bounds(self, block: Block) -> Bools:
        return block.any_outside(self.low, self.high)


@np.errstate(over="ignore", invalid="ignore")  # damage can be near the largest float
def find_bounds(pilot: Pilot) -> Bounds:
    """Bound each feature before its first damaged set, or else where its own tail would end."""
    numeric = pilot.block.numeric
    scales = {
        column: MAD_TO_SD * typical_size(np.abs(values))
        for column, values in enumerate(numeric)
        if column not in pilot.derived and values.any()
    }
    sets, everywhere = [], np.ones(len(pilot.block), bool)
    for (column, scale), side in product(scales.items(), (-1, 1)):
        sizes = np.maximum(side * numeric[column], 0) / scale
        for edge, rows in tails.suspects(sizes, everywhere, CLEAR):
            sets.append(_FarSet(column, side * edge * scale, rows))
    low, high = np.full((2, len(numeric)), [[-HUGE], [HUGE]])
    plausible, wrong_unit = np.zeros((2, len(pilot.block)), bool)
    for trial in _trials(pilot, sets):
        for index, (column, edge, rows) in enumerate(trial.sets):
            verdict = trial.verdict(index)
            if verdict == "plausible":
                plausible |= rows
            elif verdict == "damage":
                wrong_unit |= rows & (not _is_one_value(numeric[column, rows]))
                if edge > 0:
                    high[column] = min(high[column], edge)
                else:
                    low[column] = max(low[column], edge)

    for column, scale in scales.items():
        values = numeric[column]
        kept = np.abs(values[(values >= low[column]) & (values <= high[column])])
        reach = scale * tails.reach(tails.histogram(kept / scale), pilot.sampling_weight)
        reach = max(reach, 2 * kept.max())
        low[column], high[column] = max(low[column], -reach), min(high[column], reach)
    return Bounds(low, high, plausible, wrong_unit)


def leverage_weights(pilot: Pilot) -> Floats:
    """Return weights (rows,) that keep far values from steering a first fit, as Mallows' do.

    A far target counts too, or sentinels would decide the effect of any small level in which they
    happen to be the majority.
    """

    def weights(values: Floats) -> Floats:
        trusted = CLEAR * MAD_TO_SD * typical_size(np.abs(values)) or 1.0
        return trusted / np.maximum(np.abs(values), trusted)

    least = np.ones(len(pilot.block))
    for values in pilot.block.numeric:
        np.minimum(least, weights(values), out=least)
    if pilot.family.quadratic:
        return least**2 * weights(pilot.block.target)
    if pilot.family.bounded:
        return least**2
    rows = pilot.family.observations(pilot.block, 0)
    return (least * weights(rows.response / np.exp(rows.offset))) ** 2


def robust_deviances(fit: RobustFit, block: Block, eta: Floats) -> Floats:
    """Return each row's squared size. If its target may be damage, that grows slowly past CLEAR."""
    sizes = fit.sizes(block, eta)
    slowly = np.minimum(sizes, CLEAR) ** 2 + 2 * CLEAR**2 * np.log(np.maximum(sizes / CLEAR, 1))
    return np.where(fit.judged(block), slowly, sizes**2)


def _trials(pilot: Pilot, sets: list[_FarSet]) -> "list[_Trial]":
    """Try all sets in one fit, or if the rows are too few for that, each feature by itself."""
    if not sets:
        return []
    pilot = _with_even_weights(pilot)
    together = _Trial.of(pilot, sets, np.setdiff1d(np.arange(pilot.columns), pilot.derived))
    if together.pilot.supports_slopes:
        return [together]
    return [
        _Trial.of(pilot, [each for each in sets if each.column == column], np.array([column]))
        for column in sorted({each.column for each in sets})
    ]


def _with_even_weights(pilot: Pilot) -> Pilot:
    """Let no weight, exposure or number of trials make a row count for more than the typical one.

    Such rows vary more than their family says, and a fit that trusted them would be too sure.
    """
    fit, block = flat_fit(pilot), pilot.block
    _, precisions = fit.linearised(block, fit.eta(block))
    excess = np.maximum(precisions / np.median(precisions), 1)
    return replace(pilot, block=replace(block, weights=block.root_weight**2 / excess))


@dataclass(frozen=True)
class _Trial:
    """A pilot whose first columns each hold the values of one far set, which its feature lacks."""

    pilot: Pilot
    sets: list[_FarSet]

    @classmethod
    def of(cls, pilot: Pilot, sets: list[_FarSet], columns: Ints) -> "_Trial":
        """Split the features. Only these `columns` of X get a slope."""
        block = pilot.block
        dense = np.vstack([np.zeros((len(sets), len(block))), block.dense])
        for index, (column, _, rows) in enumerate(sets):
            dense[index, rows] = block.numeric[column, rows]
            dense[len(sets) + column, rows] = 0
        others = np.setdiff1d(np.arange(pilot.columns), columns)
        dense[len(sets) + others[others < len(block.numeric)]] = 0
        fixed = len(sets) + np.union1d(pilot.fixed, others)
        return cls(replace(pilot, block=replace(block, dense=dense), fixed=fixed), sets)

    @cached_property
    def _trust(self) -> Floats:
        return leverage_weights(self.pilot)

    @cached_property
    def _fit(self) -> RobustFit:
        fit = fit_robustly(self.pilot, flat_fit(self.pilot), self._trust)
        least = _LEAST_NOISE * self.pilot.target_spread if fit.family.quadratic else 0.0
        return replace(fit, scale=max(fit.scale, least))

    @cached_property
    def _eta(self) -> Floats:
        return self._fit.eta(self.pilot.block)

    @cached_property
    def _precisions(self) -> Floats:
        """How precisely each row shows its eta, by the noise that the rows really have."""
        residuals, precisions = self._fit.linearised(self.pilot.block, self._eta)
        if self._fit.follows_median():
            return precisions * 2 / np.pi  # the efficiency of a median
        weights = self._fit.robustness(self._fit.sizes(self.pilot.block, self._eta))
        scores = weights * precisions * residuals
        dispersion = max(float(scores @ scores), 1e-300) / float(weights @ precisions)
        if self._fit.family.bounded:  # separated rows leave no residuals, yet show little of eta
            dispersion = max(dispersion, 1)
        return precisions / dispersion

    @cached_property
    def _covariance(self) -> Floats:
        return self.pilot.covariance(self._precisions * self._trust)

    @cached_property
    def _spreads(self) -> Floats:
        return np.array([typical_size(np.abs(values)) for values in self.pilot.block.numeric])

    def verdict(self, index: int) -> _Verdict:
        """Try one set, with any sets of other features that hold most of its rows."""
        rows, fit = self.sets[index].rows, self._fit
        joint = [i for i, each in enumerate(self.sets) if 2 * each.rows[rows].sum() > rows.sum()]
        features = len(self.sets) + np.array([self.sets[i].column for i in joint])
        block, eta, coef = self.pilot.block.take(rows), self._eta[rows], fit.predictor.coef
        values = block.numeric[joint]
        shown, expected = coef[joint] @ values, coef[features] @ values

        def deviance(effect: Floats | float) -> float:
            return float(robust_deviances(fit, block, eta - shown + effect).sum())

        typical = np.median(values, axis=1)
        effect = float(coef[features] @ typical)
        variance = typical @ self._covariance[np.ix_(features, features)] @ typical
        if not (effect and variance > 0 and self.pilot.supports_slopes):
            return "plausible"
        size = abs(effect) / (fit.scale if fit.family.quadratic else 1)
        own_population = size < _ABSURD_EFFECT and self._is_own_population(rows)
        coded = _is_one_value(block.numeric[index])
        if coded and not own_population and self._has_coded_targets(rows):
            return "damage"

        # The targets show this share of the effect. The set, and the others' slope, each have so
        # much information on it, and the set would pull that slope by its own part of the two.
        share = float(coef[joint] @ typical) / effect
        misfit = deviance(expected) - deviance(shown)
        of_set = max(self._precisions[rows].sum() * effect**2, misfit / max((1 - share) ** 2, 1))
        of_others = effect**2 / variance
        pull = of_set / (of_set + of_others)
        if (1 - share) ** 2 * of_others * pull < CLEAR**2:
            return "plausible"
        if misfit < CLEAR**2:
            # Rows without events agree with any effect that is low enough, and tell nothing. But
            # one event among such rows, which the pilot need not have, would flatten the slope.
            unproven = size > _ABSURD_EFFECT and deviance(0) - deviance(expected) < CLEAR**2
            return "damage" if unproven else "plausible"

        # Where the effects of several features cancel, a small error in one slope explains a miss.
        gross = np.median(np.abs(coef[features]) @ np.abs(values))
        cancelling = np.median(np.abs(expected - shown)) < _NO_EFFECT * gross
        if own_population or (cancelling and not all(map(_is_one_value, values))):
            return "misfit"

        limit = _NO_EFFECT
        if not coded:  # an effect that levels off still shows more than an ordinary value's would
            ordinary = 2 * np.abs(coef[features]) @ self._spreads[features] / abs(effect)
            limit = min(limit, ordinary)
        limit += 2 / of_set**0.5
        # To lose most of a clear slope is no trifle, however little that slope explains.
        harmful = is_harm(of_others * ((1 - share) * pull) ** 2 / 2, len(rows) if pull < 0.5 else 0)
        return "damage" if abs(share) < limit and size > 2 and harmful else "misfit"

    def _is_own_population(self, rows: Bools) -> bool:
        """Whether these rows also lie apart in their ordinary values, clearly and by a whole sd.

        The others' slopes then need not hold for them. One feature is not enough, since that may be
        the date of a bad batch.
        """
        ordinary = slice(len(self.sets), None)
        shifts = np.abs(np.median(self.pilot.block.numeric[ordinary, rows], axis=1))
        least = MAD_TO_SD * self._spreads[ordinary] * max(1, CLEAR / rows.sum() ** 0.5)
        return bool(np.count_nonzero(shifts > least) > 1)

    def _has_coded_targets(self, rows: Bools) -> bool:
        """Whether these rows share a target that no others have, and would widen their noise."""
        block = self.pilot.block
        targets = block.target[rows]
        if not _is_one_value(targets) or np.median(targets) in block.target[~rows]:
            return False
        deviances = robust_deviances(self._fit, block, self._eta)
        widening = deviances.mean() / max(deviances[~rows].mean(), 1)
        return is_harm(len(rows) * loss_from_wider_noise(widening), len(rows))


def _is_one_value(values: Floats) -> bool:
    return bool(np.mean(values == np.median(values)) > 0.5)
