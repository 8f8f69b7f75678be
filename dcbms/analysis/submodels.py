"""What the smaller models of a fit would explain: the shares, the path, and the essential terms.

It needs only a fit's statistics, so that `method="smallest"` can ask before there is a result.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.result.inference import Diagnostics
from dcbms.result.statistics import Statistics, expanded_terms
from dcbms.settings import Settings
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.families.secant import with_deviances
from dcbms.stats.families.selection import with_residual_variance
from dcbms.stats.families.wald import with_scaled_slopes
from dcbms.stats.importance.deviance import Deviances, optimism
from dcbms.stats.importance.path import ModelPath, find_path
from dcbms.stats.importance.players import Players
from dcbms.stats.importance.shapley import shapley_shares
from dcbms.stats.moments import Moments, merged_except
from dcbms.stats.space import ModelSpace
from dcbms.terms.design import Design

_LEAST_GAIN = 1e-6  # of the deviance


@dataclass(frozen=True, kw_only=True)
class Submodels:
    """The models up to the size of a `reference`, fitted to the near subsets' rows.

    Here a model is (terms,), and only `path` and `deviances` are in terms of players.
    """

    statistics: Statistics
    diagnostics: Diagnostics
    settings: Settings
    far: Bools  # (subsets,)
    reference: Bools  # the terms that the rows support
    enumerated: bool  # whether the search that found them was exact
    with_rivals: bool = False  # whether other terms may be on the path too

    @property
    def design(self) -> Design:
        return self.statistics.plan.design

    @cached_property
    def space(self) -> ModelSpace:
        """Here a shrunken or absorbed term that the rows support has one column: its effect."""
        space = self.design.model_space(self.settings.always, self.settings.intercept)
        always = space.always & self.reference  # a constant is never in
        return replace(space, always=always, term_of=self._columns[1])

    @cached_property
    def _columns(self) -> tuple[Ints, Ints]:
        """The places of that space's columns in the moments that have them, and their terms."""
        design, levels = self.design, self.diagnostics.levels
        if not (levels and levels.described_terms):
            return design.model_columns, design.term_of
        names = [term.name for term in design.terms]
        term_of = np.append(design.term_of, [names.index(each) for each in levels.described_terms])
        effects = len(levels.columns) + np.arange(len(levels.described_terms))
        columns = np.append(levels.columns.searchsorted(design.model_columns), effects)
        order = np.argsort(term_of, kind="stable")
        return columns[order], term_of[order]

    @property
    def has_levels(self) -> bool:
        """Whether the rows support any shrunken or absorbed term."""
        return bool(self.diagnostics.levels and self.diagnostics.levels.described_terms)

    @cached_property
    def base_of(self) -> Ints:
        """The term that each is a curve of, or else itself: (terms,)."""
        place = {term.key: index for index, term in enumerate(self.design.terms)}
        return np.array([place[term.base.key] for term in self.design.terms])

    @cached_property
    def moments(self) -> Moments:
        """Those of the working rows, over the scanned columns."""
        return merged_except(self.statistics.moments, self.far)

    @property
    def searched_moments(self) -> Moments:
        """Those of the reduced rows, if there are shrunken or absorbed terms."""
        return self.diagnostics.levels.moments if self.diagnostics.levels else self.moments

    @property
    def row_moments(self) -> Moments:
        """Those of the rows at their own weights. Only the features' part is always theirs."""
        return self.diagnostics.sampled.plain if self.diagnostics.sampled else self.moments

    @cached_property
    def _secant(self) -> Moments:
        sampled, levels, (columns, term_of) = (
            self.diagnostics.sampled,
            self.diagnostics.levels,
            self._columns,
        )
        if not (levels and self.has_levels):
            return (sampled.secant if sampled else self.moments).take(columns)
        if sampled is None:
            return levels.described.take(columns)
        # The working rows stand in for the secant, scaled to the deviance that new rows would have.
        total = sampled.secant.gram(self.settings.intercept).target_squares
        left = self.diagnostics.deviance[0] + levels.dispersion * sum(
            term.df for term in levels.terms
        )
        fit = FullFit(levels.described, columns[self.reference[term_of]], self.settings.intercept)
        gain = max(total - left, _LEAST_GAIN * total)
        return with_deviances(fit, gain, total - gain).take(columns)

    @cached_property
    def _tangent(self) -> Moments | None:
        """The working moments as the search saw them, if they say more than the secant."""
        design, sampled = self.design, self.diagnostics.sampled
        if sampled is None or sampled.rough or self.has_levels:
            return None
        fit = FullFit(self.moments, design.model_columns, self.settings.intercept)
        fit = replace(fit, scanned=with_residual_variance(fit, 1.0))
        corrections = self.diagnostics.wald_corrections
        if not corrections:
            return fit.moments
        factors = np.array([corrections.get(term.name, 1.0) for term in design.terms])
        expanded = expanded_terms(design, self.statistics.irls)
        return with_scaled_slopes(fit, self.space, expanded, factors)

    @cached_property
    def players(self) -> Players:
        """Those that may be on the path: the reference's, and any rivals.

        A term of many columns explains much by chance alone, so it is a rival only in a classical
        fit, whose path is the textbook's. A curve is never one.
        """
        space, terms = self.space, self.reference
        if self.with_rivals:
            widths = np.bincount(space.term_of, minlength=space.terms)
            rivals = self.base_of == np.arange(space.terms)
            rivals &= [not term.by_level for term in self.design.terms]
            if not self.settings.classical:
                rivals &= widths == 1
            children, parents = space.heredity.T
            rivals[children[~(rivals | terms)[parents]]] = False
            terms = terms | rivals
        return Players.of(space, self.base_of, terms)

    @cached_property
    def deviances(self) -> Deviances:
        players, tangent = self.players, self._tangent
        return Deviances(
            secant=players.regression(self._secant),
            tangent=players.regression(tangent) if tangent else None,
            reference=players.members @ self.reference,
        )

    @cached_property
    def path(self) -> ModelPath:
        return find_path(self.deviances, enumerated=self.enumerated)

    def r_squared(self, deviances: Floats) -> Floats:
        """Turn deviances into shares of the null model's that are explained."""
        return np.maximum(1 - deviances / self.deviances.secant.total, 0)

    def rmse(self, deviances: Floats) -> Floats:
        """Turn deviances into root mean deviances."""
        return np.sqrt(np.maximum(deviances, 0) / self.row_moments.weight)

    def explained_by(self, models: Bools) -> Floats:
        """Return the R-squared of each of some models (models, terms) that may be on the path."""
        return self.r_squared(self.deviances.of(models @ self.players.members.T))

    def held_out_deviances(self) -> Floats:
        """Cross-validate the coefficients of the path's models, with the near subsets as folds."""
        parts = zip(self.statistics.moments, self.far, strict=True)
        columns = self.design.model_columns
        subsets = [part.take(columns) for part, far in parts if part.rows and not far]
        return self.path.deviances + optimism(self.players, subsets, self.path.models)

    def essential(self) -> Bools:
        """Return the smallest model on the path that is within `tolerance` of the reference.

        It may lose that much both of the reference's root mean deviance and of what it explains.
        """
        path, data, tolerance = self.path, self.deviances.secant, self.settings.tolerance
        least = path.reference_deviance
        most = min(least * (1 + tolerance) ** 2, least + tolerance * (data.total - least))
        for model, deviance in zip(path.models @ self.players.members, path.deviances, strict=True):
            if model.any() and (deviance <= most or data.is_rounding(deviance)):
                return np.asarray(model)
        return self.reference

    def shares(self, model: Bools) -> Floats:
        """Divide a model's R-squared among its terms (terms,). A curve's part goes to its base."""
        shares = np.zeros(self.space.terms)
        if model.any():
            players = Players.of(self.space, self.base_of, model).unforced()
            shares[players.leaders] = shapley_shares(players.regression(self._secant))
        if self._tangent and shares.any():  # which knows the whole a little better
            shares *= self.explained_by(model[None]) / shares.sum()
        return shares
