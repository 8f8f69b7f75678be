"""Sandwich covariances, and how they enter the scores of models and the posteriors of coefficients.

With A the Gram matrix and M the meat, the full model's coefficients have the covariance
V = A^-1 M A^-1. Everything here is done on the design effect matrix D = W'MW / sigma^2, in which
W'AW is the identity, so that D is the identity too where the noise is classical.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr, stdtrit

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.moments import Moments
from dcbms.stats.posterior import Coefficients, Posterior, averaged

SKETCH_SIZE = 256

_BLIND = 1e-7  # a design effect this small is a direction that lies within one group
_GROUPS_A_COLUMN = 3  # with fewer than this, the sandwich is mostly noise
_CHANCE_MARGIN = 1.5  # on the largest eigenvalue that chance gives in the limit of many groups


@dataclass(frozen=True)
class Meat:
    """The outer products of the groups' scores, summed. A row's score is z * weight * residual."""

    products: Floats  # (scanned columns + 1,) squared
    groups: int
    sketch: tuple[int, ...] = ()  # the lowest hashes of the groups, to tell if later ones repeat

    def __add__(self, other: "Meat") -> "Meat":
        sketch = tuple(sorted({*self.sketch, *other.sketch})[:SKETCH_SIZE])
        return Meat(self.products + other.products, self.groups + other.groups, sketch)

    def spread_over(self, places: Ints, columns: int) -> "Meat":
        """For a wider table, whose new columns were zero in all these rows."""
        products, keep = np.zeros((columns + 1, columns + 1)), np.append(places, columns)
        products[np.ix_(keep, keep)] = self.products
        return replace(self, products=products)


@dataclass(frozen=True)
class Sandwich:
    """What was measured of the noise about the full model's least-squares fit."""

    meats: tuple[Meat, ...]  # by row or by group; for two columns: by each, and then by both
    residual_variance: float  # sigma^2
    rank: int  # of that model
    rows: float
    sampled: float  # how many of the rows the meat was estimated from
    heteroscedastic: bool  # whether a test of the sample found that unequal noise matters
    clustered: bool

    @property
    def groups(self) -> list[int]:
        """The groups of each column of `cluster_by`."""
        return [meat.groups for meat in self.meats[:2]] if self.clustered else []

    @property
    def meat(self) -> Floats:
        """With CR1's factor G / (G - 1) * (n - 1) / (n - p), which for single rows is HC1's."""
        parts = [each.products * each.groups / max(each.groups - 1, 1) for each in self.meats]
        total = parts[0] if len(parts) == 1 else parts[0] + parts[1] - parts[2]
        return total * (self.rows - 1) / max(self.rows - self.rank, 1)

    def followed_by(self, new: "Sandwich") -> "Sandwich":
        """With later rows, whose groups are taken to be new ones."""
        return replace(
            new,
            meats=tuple(old + more for old, more in zip(self.meats, new.meats, strict=True)),
            rows=self.rows + new.rows,
            sampled=self.sampled + new.sampled,
            heteroscedastic=self.heteroscedastic or new.heteroscedastic,
        )


@dataclass(frozen=True)
class RobustErrors:
    """A sandwich, applied to the model of a fit. That may have fewer columns than were scanned."""

    sandwich: Sandwich
    fit: FullFit

    @cached_property
    def _measured(self) -> tuple[Floats, Floats]:
        """D, and the directions (rank, some) in which the sandwich saw nothing and D is classical.

        The scores of a level that lies within one group sum to zero, whatever its noise. Two-way
        sums can be negative. Noise that terms left out since then have added counts as classical.
        """
        whitened = self.fit.whitening.T @ self.fit.to_model
        meat = self.sandwich.meat * self.fit.moments.rows / self.sandwich.rows
        values, vectors = np.linalg.eigh(
            whitened @ meat @ whitened.T / self.sandwich.residual_variance
        )
        blind = values < _BLIND
        values[blind] = 1
        values += (1 - values) * max(
            1 - self.sandwich.residual_variance / self.fit.residual_variance, 0
        )
        return (vectors * values) @ vectors.T, vectors[:, blind]

    @cached_property
    def _cautious(self) -> Floats:
        """D for the slopes, made safe to invert: its least eigenvalues rule a Wald statistic.

        With G groups near the p columns, it is blended toward the classical covariance scaled by
        each coefficient's own design effect. Directions in which it exceeds that blend by more
        than chance allows, as the sum of near twins may, keep their size. And it is never trusted
        where it is smaller than the classical covariance.
        """
        whitening = self.fit.slope_whitening
        size = whitening.shape[1]
        measured, groups = self._measured[0][:size, :size], self._independent_units
        classical = np.maximum((whitening**2).sum(axis=1), 1e-300)
        own = np.sqrt(np.maximum((whitening @ measured * whitening).sum(axis=1), 0) / classical)
        scaled = (self.fit.gram[:-1, :-1] @ whitening).T @ (whitening * own[:, None])
        share = min(1.0, _GROUPS_A_COLUMN * size / groups)
        root = _floored_root((1 - share) * measured + share * scaled @ scaled.T)
        inverse = np.linalg.inv(root)
        values, vectors = np.linalg.eigh(inverse @ measured @ inverse.T)
        values[values < _CHANCE_MARGIN * (1 + np.sqrt(size / groups)) ** 2] = 1
        root = root @ vectors * np.sqrt(values)
        return np.asarray(root @ root.T * self._few_groups_factor)

    @property
    def _few_groups_factor(self) -> float:
        """A Wald statistic has the tail of t squared, and a model's score takes it for z squared.

        This factor makes the two tails equal at the value that a column must reach, log n.
        """
        if not self.sandwich.clustered:
            return 1.0
        needed = np.sqrt(np.log(self.fit.moments.rows))
        return float(stdtrit(self._independent_units - 1, ndtr(-needed)) / needed) ** 2

    @property
    def _independent_units(self) -> float:
        return min(self.sandwich.groups, default=self.sandwich.sampled)

    def scoring_moments(self, moments: Moments | None = None) -> Moments:
        """Moments in which leaving terms out raises the residual by sigma^2 times their Wald
        statistic. Any classical search on them is then a robust one.

        The coefficients are those of `moments`, if given.
        """
        fit, whitening = self.fit, self.fit.slope_whitening
        explained = whitening.T @ (moments or fit.moments).products(fit.intercept)[:-1]
        cross = explained.T @ np.linalg.solve(self._cautious, explained)
        cross[-1, -1] += fit.residual_squares
        return fit.moments.with_products((cross + cross.T) / 2, fit.intercept)

    @cached_property
    def _reported(self) -> Floats:
        """D for the coefficients: the textbook's if it is from every row, and else at least 1."""
        measured = self._measured[0]
        if self.sandwich.sampled >= self.sandwich.rows:
            return measured
        root = _floored_root(measured)
        return root @ root.T

    @cached_property
    def _model_meat(self) -> Floats:
        root = self.fit.gram @ self.fit.whitening
        return np.asarray(root @ self._reported @ root.T * self.fit.residual_variance)

    @cached_property
    def _unmeasured(self) -> Bools:
        """The coefficients that depend on directions in which the sandwich saw nothing."""
        whitening = self.fit.whitening
        blind = ((whitening @ self._measured[1]) ** 2).sum(axis=1)
        return np.asarray(blind > 1e-6 * (whitening**2).sum(axis=1))

    def design_effects(self, term_of: Ints, terms: int) -> Floats:
        """The variance of each term's coefficients over the classical one, on average."""
        whitening, effects = self.fit.whitening[:-1], np.ones(terms)
        for term in np.unique(term_of):
            own = whitening[term_of == term]
            own = own / np.maximum(np.linalg.norm(own, axis=1, keepdims=True), 1e-300)
            _, sizes, directions = np.linalg.svd(own, full_matrices=False)
            if len(directions := directions[sizes > 1e-6]):
                effects[term] = np.mean((directions @ self._reported * directions).sum(axis=1))
        return effects

    def applied_to(self, posterior: Posterior) -> Posterior:
        """With each model's own sandwich covariance, and for groups t with G - 1 degrees."""
        parts = [self._widened(part, posterior.intercept_weight) for part in posterior.components]
        return replace(
            posterior,
            average=averaged(parts, posterior.weights),
            components=parts,
            clusters=min(self.sandwich.groups, default=None),
        )

    def _widened(self, part: Coefficients, offset_weight: float) -> Coefficients:
        """C + C (M - sigma^2 A) C / sigma^4, which for least squares' C is the sandwich itself."""
        keep = np.append(part.columns, -1)
        own, classical = np.ix_(keep, keep), part.joint(offset_weight)
        excess = (
            self._model_meat[own]
            - min(part.residual_variance, self.fit.residual_variance) * self.fit.gram[own]
        )
        bread = classical / part.residual_variance
        joint = classical + bread @ excess @ bread
        shortfall = np.maximum(np.diag(classical) - np.diag(joint), 0)
        return part.with_joint(joint + np.diag(shortfall * self._unmeasured[keep]))


def _floored_root(matrix: Floats) -> Floats:
    """A square root of the matrix whose eigenvalues are these, raised to 1."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 1)))
