"""The selected terms that rest on a few rows, or on one cluster.

Such a term loses three quarters of its evidence without them, and with that its place under BIC.
Rare levels are found from the moments, in a table of any size. Other rows and clusters are found in
the scan's sample.

The slope of a feature with a long tail often comes from its largest values, and is true. So it is
serious only if the other rows contradict those few, or cannot check them at all.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dcbms.arrays import Bools, Floats, Ints
from dcbms.passes.counts import RowCounts
from dcbms.passes.plan import ScanPlan
from dcbms.result.inference import Support
from dcbms.stats.block import Block
from dcbms.stats.covariance.assumptions import wald_directions
from dcbms.stats.covariance.full_fit import FullFit
from dcbms.stats.covariance.influence import FEW_ROWS, InfluentialRows, evidence
from dcbms.stats.moments import Moments
from dcbms.stats.screen.harm import CLEAR
from dcbms.terms.design import Term
from dcbms.text import counted, listed, printable
from dcbms.workflow.fit.scans import UsedRows

_LEFT = 0.25  # of the evidence: a t statistic is halved
_UNCHECKED = 0.99  # of the information, which leaves the others a standard error ten times as wide
_ONE_CLUSTER = 0.9  # of it. A flag on one of G equal clusters has 1 - 1 / G from that one.
_LONGEST_NAME = 60  # characters of a level, which may be free text


@dataclass(frozen=True, kw_only=True)
class SupportTests:
    """Tests of the terms of the selected model, by its least-squares fit."""

    plan: ScanPlan
    moments: Moments  # of the used rows, over the scanned columns
    selected: Bools  # (terms,)
    tested: Bools  # those of them that the fit was free to leave out
    intercept: bool
    dispersion: float | None  # None in a linear fit

    @cached_property
    def _fit(self) -> FullFit:
        design = self.plan.design
        columns = design.model_columns[self.selected[design.term_of]]
        return FullFit(self.moments, columns, self.intercept)

    @cached_property
    def _terms(self) -> dict[Term, Ints]:
        """The tested terms, each with the places of its columns in the fit.

        A term that another needs is left out, since its own slope depends on an origin.
        """
        design = self.plan.design
        term_of = design.term_of[self.selected[design.term_of]]
        chosen = [design.terms[index] for index in np.flatnonzero(self.selected)]
        needed = {ancestor.key for term in chosen for ancestor in term.ancestors()}
        return {
            term: np.flatnonzero(term_of == index)
            for index, term in enumerate(design.terms)
            if self.tested[index] and term.key not in needed and index in term_of
        }

    @property
    def _variance(self) -> float:
        return self.dispersion or self._fit.residual_variance

    def _contrasts(self, columns: Ints) -> Floats:
        return np.asarray(columns[:, None] == np.arange(len(self._fit.columns)), float)

    def _judge(self, term: Term, left: float, basis: str, *, serious: bool) -> dict[str, Support]:
        """Return a term's support, if it is overturned when this sum of squares is `left` of it."""
        columns, fit = self._terms[term], self._fit
        whole = evidence(fit, self._contrasts(columns))
        bar = len(columns) * np.log(fit.moments.rows)
        if not (left < _LEFT * whole and left < bar * self._variance < whole):
            return {}
        return {term.name: Support(basis, bool(serious))}

    def of_rare_levels(self, counts: RowCounts) -> dict[str, Support]:
        """Find the terms that rest on their rarest levels, or on a flag that is seldom raised."""
        design, found = self.plan.design, dict[str, Support]()
        for term, columns in self._terms.items():
            scanned = np.arange(design.width)[design.span(term)]
            rows = counts.kept_by_column[scanned]
            rare = scanned[(rows > 0) & (rows <= FEW_ROWS)]
            total = int(counts.kept_by_column[rare].sum())
            if not (term.is_main_effect and 0 < total <= FEW_ROWS):
                continue
            contrasts = self._contrasts(columns[~np.isin(self._fit.columns[columns], rare)])
            if not np.isin(rare, self._fit.columns).all():  # the baseline is one of them
                contrasts = contrasts[1:] - contrasts[:1]
            names = listed(
                printable(design.scanned_names[column], _LONGEST_NAME) for column in rare
            )
            basis = f"the {counted(total, 'row')} of {names}"
            if not term.categorical:
                basis = f"the {counted(total, 'row')} in which {names} is not at its usual value"
            found |= self._judge(term, evidence(self._fit, contrasts), basis, serious=True)
        return found

    def of_sample(self, rows: UsedRows) -> dict[str, Support]:
        """Find the terms that rest on a few rows of the sample, or on one of its clusters."""
        if not self._terms:
            return {}
        plan, found = self.plan, dict[str, Support]()
        sample = plan.working_rows(rows.sample.take(np.arange(len(rows.sample))))
        residuals = plan.centring.residuals(sample, self._fit.predictor)
        influential = InfluentialRows(self._fit, sample, residuals)
        for term, columns in self._terms.items():
            # The fewest rows that overturn a term come last, and so are the ones that are named.
            for deleted, left, misfit, leverage in reversed(influential.deletions(columns)):
                example = self._describe(term, rows.whole_sample.take(deleted[:1]))
                count = len(deleted)
                basis = f"{counted(count, 'row')}, {'in one of which' if count > 1 else 'in which'}"
                serious = leverage > _UNCHECKED or misfit > count * CLEAR**2 * self._variance
                found |= self._judge(term, left, f"{basis} {example}", serious=serious)
        for column, clusters in zip(plan.design.clusters, rows.sample_clusters, strict=True):
            for term, left, share in self._without_one_cluster(sample, clusters):
                if term.name in found and found[term.name].serious:
                    continue  # its few rows are easier for the user to find than their cluster
                serious = not left or share > _ONE_CLUSTER
                found |= self._judge(term, left, f"one group of {column!r}", serious=serious)
        return found

    def _without_one_cluster(
        self, sample: Block, clusters: Ints
    ) -> Iterator[tuple[Term, float, float]]:
        """Yield each term that has most of its information from one cluster.

        With it come the evidence that is left without that cluster, and the cluster's share.
        """
        fit, term_of = self._fit, np.full(len(self._fit.columns), len(self._terms))
        for index, columns in enumerate(self._terms.values()):
            term_of[columns] = index
        squares = fit.influence(sample, wald_directions(fit, term_of, len(self._terms) + 1)) ** 2
        _, cluster_of = np.unique(clusters, return_inverse=True)

        def sampled_evidence(rows: Bools, columns: Ints) -> float:
            origin = self.plan.centring.origin
            own = FullFit.of_rows(sample.take(rows), origin, fit.columns, self.intercept)
            return evidence(own, self._contrasts(columns))

        for (term, columns), own in zip(self._terms.items(), squares.T, strict=False):
            by_cluster = np.bincount(cluster_of, own)
            others = cluster_of != by_cluster.argmax()
            if 2 * by_cluster.max() > by_cluster.sum() and others.any():
                left = sampled_evidence(others, columns) * evidence(fit, self._contrasts(columns))
                left /= max(sampled_evidence(cluster_of >= 0, columns), 1e-300)
                yield term, left, by_cluster.max() / by_cluster.sum()

    def _describe(self, term: Term, row: Block) -> str:
        """Give a row's value of a term and its target, by which the user can find it."""
        plan, design = self.plan, self.plan.design
        response = plan.observations(row).response if row.response is None else row.response[0]
        target = f"{design.target.name!r} is {response[0]:g}"
        if len(term.variables) > 1:
            return target
        start = design.starts[term.base.name]
        if term.categorical:
            level = design.scanned_names[start + row.indicator_at[start].codes[0]]
            return f"the level is {printable(level, _LONGEST_NAME)!r} and {target}"
        value = row.numeric[start, 0] + plan.centring.origin[start]
        return f"{term.base.name!r} is {value:g} and {target}"
