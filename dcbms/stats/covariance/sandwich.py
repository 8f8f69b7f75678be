"""Sandwich covariances, and how they enter the scores of models and the posteriors of coefficients.

With A the Gram matrix and M the meat, the full model's coefficients have the covariance
V = A^-1 M A^-1. Everything here is done on the design effect matrix D = W'MW / sigma^2, in which
W'AW is the identity, so that D is the identity too where the errors are classical.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from dcbms.arrays import Floats, Ints
from dcbms.stats.block import Block
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.linalg import floored_root, normalise_rows, rescale
from dcbms.stats.moments import Moments
from dcbms.stats.posterior import Coefficients, Posterior, average_coefficients
from dcbms.stats.sums import Sums
from dcbms.stats.whitening import exceeds, pseudo_inverse_root

SKETCH_SIZE = 256
"""How many hashes of its groups a meat keeps."""

EXTREME_SHARE = 0.001
"""This share of the squared residuals is winsorised, so that no single row sets their mean."""

_UNMEASURED = 1e-7  # a design effect this small is a direction that lies within one group
_SAME_DIRECTION = 1e-12  # an eigenvalue of the correlations of a term's coefficients
_OMITTED_SHARE = 0.1  # of a variance, which is 5% of a standard error
_GROUPS_A_COLUMN = 3  # with fewer than this, the sandwich is mostly sampling error
_CHANCE_MARGIN = 1.5  # on the largest eigenvalue that chance gives in the limit of many groups


@dataclass(frozen=True)
class Meat:
    """The sum of the outer products of the groups' scores, where a group may be a single row.

    A row's score is z * weight * residual, with z its row of [X 1].
    """

    products: Floats  # (scanned columns + 1, scanned columns + 1)
    groups: int
    sketch: tuple[int, ...] = ()  # the lowest hashes of the groups, to tell if later ones repeat

    def __add__(self, other: "Meat") -> "Meat":
        sketch = tuple(sorted({*self.sketch, *other.sketch})[:SKETCH_SIZE])
        return Meat(self.products + other.products, self.groups + other.groups, sketch)


def row_products(block: Block, factors: Floats) -> Floats:
    """Return the sum of factor * z z' over the rows z of [X 1]. No factor may be negative."""
    products = Sums.of(replace(block, weights=factors)).products()
    without_target = np.delete(np.arange(len(products)), -2)
    return products[np.ix_(without_target, without_target)]


def sampled_meat(sample: Block, residuals: Floats, rows: Moments) -> Meat:
    """Estimate the meat of all `rows` from a sample of them and its residuals.

    Only its difference from the classical meat is taken from the sample, so a rare level that the
    sample lacks stays classical. Where the sample is all of the rows, it is exact.
    """
    weights = sample.root_weight**2
    variance = winsorise(weights * residuals**2, EXTREME_SHARE).mean()
    observed = row_products(sample, (weights * residuals) ** 2)
    excess = observed - variance * row_products(sample, weights)
    products = variance * rows.row_products() + excess * rows.rows / len(sample)
    return Meat(products, groups=int(rows.rows))


def winsorise(values: Floats, share: float) -> Floats:
    """Lower the largest `share` of the values to the quantile at which that share begins."""
    return np.asarray(np.minimum(values, np.quantile(values, 1 - share)))


@dataclass(frozen=True)
class Sandwich:
    """What was measured of the errors about a least-squares fit: the full or the selected one."""

    meats: tuple[Meat, ...]  # by row or by group; for two columns: by each, and then by both
    residual_variance: float  # sigma^2 of the full model
    rank: int  # of the model that it is about
    rows: float
    sampled: float  # how many of the rows the meat was estimated from
    heteroscedastic: bool  # whether the variances were found not to be the classical ones
    clustered: bool
    widening: float = 1.0  # that model's residual variance, over sigma^2

    @property
    def groups(self) -> list[int]:
        """The number of groups in each column of `cluster_by`."""
        return [meat.groups for meat in self.meats[:2]] if self.clustered else []

    @property
    def meat(self) -> Floats:
        """The meat M, with CR1's factor G / (G - 1) * (n - 1) / (n - p).

        For single rows that factor is HC1's. With two columns of clusters, M = M1 + M2 - M12.
        """
        parts = [meat.products * meat.groups / max(meat.groups - 1, 1) for meat in self.meats]
        if len(parts) == 1:
            total = parts[0]
        else:
            by_first, by_second, by_both = parts
            total = by_first + by_second - by_both
        return total * (self.rows - 1) / max(self.rows - self.rank, 1)

    def carried_over(self, before: Moments, after: Moments) -> "Sandwich":
        """Keep the design effects, where other shrunken terms have changed the rows' moments."""
        old, new = (each.row_products() for each in (before, after))
        scale = np.sqrt(np.maximum(np.maximum(np.diag(old), np.diag(new)), 1e-300))
        change = _power(rescale(new, scale), 0.5) @ _power(rescale(old, scale), -0.5)
        change *= scale[:, None] / scale * np.sqrt(before.rows / after.rows)
        meats = (replace(each, products=change @ each.products @ change.T) for each in self.meats)
        return replace(self, meats=tuple(meats))

    def followed_by(self, new: "Sandwich") -> "Sandwich":
        """Add the sandwich of later rows, whose groups are taken to be new ones."""
        return replace(
            new,
            meats=tuple(old + more for old, more in zip(self.meats, new.meats, strict=True)),
            rows=self.rows + new.rows,
            sampled=self.sampled + new.sampled,
            heteroscedastic=self.heteroscedastic or new.heteroscedastic,
        )


def _power(matrix: Floats, power: float) -> Floats:
    """Raise a symmetric matrix on unit scale to a power, within the space that it spans."""
    values, vectors = np.linalg.eigh(matrix)
    spanned = values > _SAME_DIRECTION
    return np.asarray(vectors[:, spanned] * values[spanned] ** power @ vectors[:, spanned].T)


class _DesignEffect(NamedTuple):
    """The matrix D, and the directions in which the sandwich saw nothing and D is classical."""

    matrix: Floats  # (rank, rank)
    unmeasured: Floats  # (rank, directions)


@dataclass(frozen=True)
class RobustErrors:
    """A sandwich, applied to the model of a fit. That may have fewer columns than were scanned."""

    sandwich: Sandwich
    fit: FullFit
    quadratic: bool = True  # if not, each model has a curvature of its own
    least_design_effect: float = _UNMEASURED

    @property
    def _fit_variance(self) -> float:
        """The fit's residual variance, or the sandwich's if a huge weight rounded it away."""
        return self.fit.residual_variance or self.sandwich.residual_variance

    @cached_property
    def _measured(self) -> _DesignEffect:
        """D as the sandwich gives it, except where that is zero or negative.

        The scores of a level that lies within one group sum to zero, whatever its errors. Those of
        separated rows vanish, and two-way sums can be negative. Variance added by terms left out
        since then counts as classical.
        """
        fit, sandwich = self.fit, self.sandwich
        to_whitened = fit.on_blocks(fit.whitening).T
        meat = sandwich.meat * fit.moments.rows / sandwich.rows
        effect = to_whitened @ meat @ to_whitened.T / sandwich.residual_variance
        unmeasured = np.empty((len(effect), 0))
        if not exceeds(effect, self.least_design_effect):
            values, vectors = np.linalg.eigh(effect)
            too_small = values < self.least_design_effect
            values[too_small] = 1
            effect, unmeasured = (vectors * values) @ vectors.T, vectors[:, too_small]
        measured_share = min(sandwich.residual_variance / self._fit_variance, 1)
        effect = (effect + effect.T) * (measured_share / 2)
        effect[np.diag_indices_from(effect)] += max(1 - measured_share * sandwich.widening, 0)
        return _DesignEffect(effect, unmeasured)

    @cached_property
    def _regularised(self) -> Floats:
        """D for the slopes, made safe to invert: its least eigenvalues rule a Wald statistic.

        With G groups near the p columns, it is blended toward the classical covariance scaled by
        each coefficient's own design effect. Directions in which it exceeds that blend by more
        than chance allows, as the sum of two nearly equal columns may, keep their size. And it is
        never trusted where it is smaller than the classical covariance.
        """
        whitening, groups = self.fit.slope_whitening, self._independent_units
        size = whitening.shape[1]
        measured = self._measured.matrix[:size, :size]

        classical_variances = np.maximum((whitening**2).sum(axis=1), 1e-300)
        robust_variances = np.maximum((whitening @ measured * whitening).sum(axis=1), 0)
        sd_ratios = np.sqrt(robust_variances / classical_variances)
        target_root = (self.fit.gram[:-1, :-1] @ whitening).T @ (whitening * sd_ratios[:, None])
        share = min(1.0, _GROUPS_A_COLUMN * size / groups)
        root = floored_root((1 - share) * measured + share * target_root @ target_root.T, 1)

        blend = root @ root.T
        # By chance, the eigenvalues reach Marchenko and Pastur's edge.
        by_chance = _CHANCE_MARGIN * (1 + np.sqrt(size / groups)) ** 2
        if not exceeds(by_chance * blend - measured, 0):
            inverse = root.T / (root**2).sum(axis=0)[:, None]  # its columns are orthogonal
            excess, directions = np.linalg.eigh(inverse @ measured @ inverse.T)
            beyond = excess >= by_chance
            added = root @ directions[:, beyond] * np.sqrt(excess[beyond] - 1)
            blend += added @ added.T
        return np.asarray(blend * self._few_groups_factor)

    @property
    def _few_groups_factor(self) -> float:
        """The factor on D that allows for the heavier tail of t, where the groups are few.

        A Wald statistic has the tail of t squared, and a model's score takes it for z squared. This
        factor makes the two tails equal at the value that a column must reach, log n.
        """
        if not self.sandwich.clustered:
            return 1.0
        critical_z = np.sqrt(np.log(self.fit.moments.rows))
        return float(stdtrit(self._independent_units - 1, ndtr(-critical_z)) / critical_z) ** 2

    @property
    def _independent_units(self) -> float:
        """The fewest groups in any column of clusters, or else the sampled rows."""
        return min(self.sandwich.groups, default=self.sandwich.sampled)

    def scoring_moments(self, moments: Moments | None = None) -> Moments:
        """Return moments on which any classical search is a robust one.

        In them, leaving terms out raises the residual sum of squares by sigma^2 times the terms'
        robust Wald statistic. The coefficients are those of `moments`, if given.
        """
        fit = self.fit
        if moments is None:
            moments = fit.moments
        whitened = fit.slope_whitening.T @ moments.products(fit.intercept)[:-1]
        cross = whitened.T @ np.linalg.solve(self._regularised, whitened)
        cross[-1, -1] += fit.residual_squares
        return fit.moments.with_products((cross + cross.T) / 2, fit.intercept)

    def misleads_about(self, selected: FullFit, scoring: Moments) -> bool:
        """Whether the terms that a model leaves out hold over a tenth of what the sandwich sums.

        That share is their robust Wald statistic, in the `scoring` moments, over the number of
        independent units. It is all of it where they can fit every cluster.
        """
        full = FullFit(scoring, np.arange(len(self.fit.columns)), self.fit.intercept)
        own = replace(full, columns=np.flatnonzero(np.isin(self.fit.columns, selected.columns)))
        statistic = (own.residual_squares - full.residual_squares) / self._fit_variance
        units = min(self.sandwich.groups, default=self.fit.moments.rows)
        return statistic > _OMITTED_SHARE * units

    @cached_property
    def _reported(self) -> Floats:
        """D for the coefficients: the textbook's if it is from every row, and else at least 1."""
        if self.sandwich.sampled >= self.sandwich.rows:
            return self._measured.matrix
        root = floored_root(self._measured.matrix, 1)
        return root @ root.T

    @cached_property
    def _model_meat(self) -> Floats:
        """The meat that the reported D stands for, over the model's coefficients."""
        root = self.fit.gram @ self.fit.whitening
        return np.asarray(root @ self._reported @ root.T * self._fit_variance)

    @property
    def measured_variance(self) -> float:
        """The residual variance of the model that the sandwich is about."""
        return self.sandwich.residual_variance * self.sandwich.widening

    @cached_property
    def unmeasured_shares(self) -> Floats:
        """How much of each coefficient's variance lies where the sandwich saw nothing."""
        whitening = self.fit.whitening
        unmeasured_variance = ((whitening @ self._measured.unmeasured) ** 2).sum(axis=1)
        return np.asarray(unmeasured_variance / np.maximum((whitening**2).sum(axis=1), 1e-300))

    def design_effects(self, term_of: Ints, terms: int) -> Floats:
        """Return each term's robust variance over its classical one: (terms,).

        For a term of several columns it is the mean over an orthonormal basis of their directions.
        """
        whitening, effects = normalise_rows(self.fit.whitening[:-1]), np.ones(terms)
        weighted = whitening @ self._reported
        for term in np.unique(term_of):
            own = term_of == term
            root = pseudo_inverse_root(whitening[own] @ whitening[own].T, _SAME_DIRECTION)
            if root.size:
                robust = (root.T @ weighted[own] * (root.T @ whitening[own])).sum(axis=1)
                effects[term] = robust.mean()
        return effects

    def narrowed_to(self, columns: Ints) -> "RobustErrors":
        """Apply the same sandwich to a model with only some of these columns."""
        if len(columns) == len(self.fit.columns):
            return self
        return replace(self, fit=replace(self.fit, columns=self.fit.columns[columns]))

    def applied_to(self, posterior: Posterior) -> Posterior:
        """Give each model its own sandwich covariance, and for G groups t with G - 1 degrees."""
        # Among columns that no model has, it may be blind where it sees all that the models need.
        columns = np.arange(len(self.fit.columns))
        if self.sandwich.rank < self.fit.rank:
            columns = np.unique(np.concatenate([part.columns for part in posterior.components]))
        own, parts = self.narrowed_to(columns), []
        for part in posterior.components:
            renumbered = replace(part, columns=columns.searchsorted(part.columns))
            widened = own._widen(renumbered, posterior.intercept_weight)
            parts.append(replace(widened, columns=part.columns))
        return replace(
            posterior,
            average=average_coefficients(parts, posterior.weights),
            components=parts,
            clusters=min(self.sandwich.groups, default=None),
        )

    def _widen(self, part: Coefficients, intercept_weight: float) -> Coefficients:
        """Give one model its sandwich covariance.

        A coefficient that the sandwich did not measure keeps at least its classical variance.
        """
        classical = part.joint(intercept_weight)
        widen = self._add_excess if self.quadratic else self._apply_design_effect
        joint = widen(part, classical)
        shortfall = np.maximum(np.diag(classical) - np.diag(joint), 0)
        unmeasured = self.unmeasured_shares[np.append(part.columns, -1)] > 1e-6
        return part.with_joint(joint + np.diag(shortfall * unmeasured))

    def _add_excess(self, part: Coefficients, classical: Floats) -> Floats:
        """Return C + C (M - sigma^2 A) C / sigma^4, which for least squares' C is the sandwich."""
        places = np.append(part.columns, -1)
        own = np.ix_(places, places)
        variance = min(
            part.residual_variance, max(self.fit.residual_variance, self.measured_variance)
        )
        excess = self._model_meat[own] - variance * self.fit.gram[own]
        bread = classical / part.residual_variance
        return np.asarray(classical + bread @ excess @ bread)

    def _apply_design_effect(self, part: Coefficients, classical: Floats) -> Floats:
        """Return C^1/2 D C^1/2, in the coordinates in which the model's part of A is the identity.

        That is the sandwich if C is the inverse of that part. At a model's own mode C differs, by
        any factor where the rows are separated, and the result is still a covariance.
        """
        places = np.append(part.columns, -1)
        own = FullFit(self.fit.moments, part.columns, self.fit.intercept)
        whitening, to_whitened = own.whitening, own.gram @ own.whitening
        meat = whitening.T @ self._model_meat[np.ix_(places, places)] @ whitening
        values, vectors = np.linalg.eigh(to_whitened.T @ classical @ to_whitened)
        root = whitening @ (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        return np.asarray(root @ meat @ root.T / self._fit_variance)
