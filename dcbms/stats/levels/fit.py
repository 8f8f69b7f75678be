"""The solved shrunken and absorbed terms of a fit, and what they do to moments and to rows.

A *reduced* row is [x y] less its levels' part of the regression U of those on the levels. The
other terms are selected and estimated as if the reduced rows were the table. Their moments are
exact: they add to the rows' own cross-products those of the priors.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.block import Block, Indicator, LinearPredictor
from dcbms.stats.column_map import ColumnMap
from dcbms.stats.moments import Moments


@dataclass(frozen=True, kw_only=True)
class SolvedTerm:
    """One term that is in the model. Arrays are (levels,), and variances are over phi."""

    name: str
    start: int | None  # its first scanned column, if its levels were scanned as columns
    ratio: float  # theta, which is infinite for an absorbed term
    df: float  # the effective number of its parameters
    rows: Floats
    solution: Floats  # U for [X y 1]: (levels, the fit's columns + 2)
    variance: Floats  # of each effect, given the other terms' slopes and the intercept
    row_variance: Floats  # what an effect adds to a row's, for each (z - centre)^2
    centre: Floats  # of z, about which a slope is independent of its level's effect; else zero

    @property
    def absorbed(self) -> bool:
        return bool(np.isinf(self.ratio))

    def indicator(self, block: Block) -> Indicator:
        """Find each row's level and its value z."""
        return block.factors[self.name] if self.start is None else block.indicator_at[self.start]

    def variance_of_rows(self, block: Block) -> Floats:
        """Return the variance that its effects add to each row's eta: (rows,)."""
        own = self.indicator(block)
        variance = self.row_variance[own.codes]
        if own.values is None:
            return variance
        return variance * (own.values - self.centre[own.codes]) ** 2


@dataclass(frozen=True, kw_only=True)
class LevelFit:
    """All shrunken and absorbed terms of a fit."""

    terms: tuple[SolvedTerm, ...]  # those that are in the model
    probabilities: dict[str, float]  # of those that are out as well
    columns: Ints  # the scanned columns that are not levels of any of them
    moments: Moments  # of the reduced rows, over the scanned columns; less the absorbed rows
    described: Moments  # of the rows themselves, over `columns` and then `described_terms`
    described_terms: tuple[str, ...] = ()  # each of which has one column there: its part of eta
    intercept_variance: float  # what the levels add to that of the reduced rows' intercept
    dispersion: float = 1.0  # phi
    optimism: float = 1.0  # the variance of a new row's error, over phi
    converged: bool = True

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the terms that are in the model."""
        return tuple(term.name for term in self.terms)

    @property
    def probability(self) -> float:
        """That just the described terms belong, if each is independent of the others."""
        each = self.probabilities.items()
        return math.prod(own if name in self.described_terms else 1 - own for name, own in each)

    def term(self, name: str) -> SolvedTerm | None:
        """Find a term by its name, if it is in the model."""
        return next((term for term in self.terms if term.name == name), None)

    def effects(self, coef: Floats) -> dict[str, Floats]:
        """Return each term's effects (levels,), at these slopes of the scanned columns."""
        contrast = np.append(-coef[self.columns], [1.0, 0.0])
        return {term.name: term.solution @ contrast for term in self.terms}

    def spreads(self) -> Floats:
        """Return the standard deviation over the rows of each described term's part of eta."""
        squares = np.diag(self.described.cross)[len(self.columns) : -1]
        return np.sqrt(np.maximum(squares, 0) / self.described.weight)

    def completed(self, predictor: LinearPredictor) -> LinearPredictor:
        """Turn a predictor of the reduced rows into one of the rows themselves."""
        coef, levels = predictor.coef.copy(), self.effects(predictor.coef)
        for term in self.terms:
            if term.start is not None:
                coef[term.start : term.start + len(term.rows)] = levels.pop(term.name)
        return LinearPredictor(coef, predictor.intercept, levels)

    def eta_variance(self) -> LinearPredictor | None:
        """Return the function that gives each row the variance of its shrunken effects, if any.

        Those of slopes are not among them.
        """
        coef, levels = np.zeros(self.moments.columns), {}
        for term in self.terms:
            variance = self.dispersion * term.row_variance
            if term.start is not None:
                coef[term.start : term.start + len(variance)] = variance
            elif not (term.absorbed or term.centre.any()):
                levels[term.name] = variance
        return LinearPredictor(coef, 0.0, levels) if levels or coef.any() else None

    def penalty(self, coef: Floats) -> float:
        """Return the priors' part of the reduced residual sum of squares, at these slopes."""
        effects = self.effects(coef)
        return float(
            sum(effects[each.name] @ effects[each.name] / each.ratio for each in self.terms)
        )

    def prior_products(self, left_out: Collection[str] = ()) -> Floats:
        """Return the priors' part of the reduced X'WX: (scanned columns + 1,) squared."""
        products = np.zeros((self.moments.columns + 1,) * 2)
        for term in self.terms:
            if not term.absorbed and term.name not in left_out:
                squares = term.solution.T @ term.solution
                products[np.ix_(self.columns, self.columns)] += squares[:-2, :-2] / term.ratio
        return products

    def reduced(self, block: Block, left_in: Collection[str] = ()) -> Block:
        """Return the reduced rows, whose columns are dense. The terms `left_in` do not reduce X."""
        reduced = Block.allocate(self.dense_columns, len(block))
        reduced.numeric[:], reduced.target[:], reduced.ones[:] = 0, block.target, block.ones
        features = block.columns(self.columns)
        for term in self.terms:
            own = term.indicator(block)
            part = own.times(term.solution.take(own.codes, axis=0).T) * block.ones
            reduced.target[:] -= part[-2]
            if term.name not in left_in:
                features -= part[:-2]
        reduced.numeric[self.columns] = features
        others = self.moments.columns - self.dense_columns
        zeros = Indicator(others, np.zeros(len(block), int), np.zeros(len(block)))
        return replace(block, dense=reduced.dense, indicators=(zeros,) * (others > 0), factors={})

    @property
    def dense_columns(self) -> int:
        """How many columns a reduced row writes out. Any later ones are zero."""
        return int(self.columns.max(initial=-1)) + 1

    def alone_in_a_level(self, block: Block) -> Bools:
        """Mark the rows that an absorbed level fits exactly, since it has no other: (rows,)."""
        alone = np.zeros(len(block), bool)
        for term in self.terms:
            if term.absorbed:
                alone |= term.rows[term.indicator(block).codes] == 1
        return alone

    def residual_shares(self, working: Block) -> Floats:
        """Approximate 1 less the leverage that the levels give each row: (rows,).

        It is exact for one term, for a full table of absorbed ones, and for a row that is alone in
        all its levels.
        """
        shares, odds = np.ones(len(working)), np.zeros(len(working))
        for term in self.terms:
            leverage = np.minimum(working.root_weight**2 * term.variance_of_rows(working), 1)
            if term.absorbed:
                shares *= 1 - leverage
            else:
                odds += leverage / np.maximum(1 - leverage, 1e-12)
        return shares / (1 + odds)


def over_scanned_columns(moments: Moments, columns: Ints, like: Moments) -> Moments:
    """Give moments of some scanned `columns` all those of `like`. The others are constant."""
    column_map = ColumnMap(columns, like.columns)
    origin = like.origin.copy()
    origin[-1] = moments.origin[-1]
    return replace(
        moments,
        mean=column_map.widen(moments.mean),
        cross=column_map.widen(moments.cross),
        origin=origin,
        anchor=column_map.widen(moments.anchor),
    )


def without_levels(predictor: LinearPredictor, columns: Ints) -> LinearPredictor:
    """Keep only a predictor's intercept, and its slopes of these scanned columns."""
    coef = np.zeros_like(predictor.coef)
    coef[columns] = predictor.coef[columns]
    return LinearPredictor(coef, predictor.intercept)


def ratios_of(levels: LevelFit | None) -> Mapping[str, float]:
    """Return the theta of each term that is in the model."""
    return {term.name: term.ratio for term in levels.terms} if levels else {}
