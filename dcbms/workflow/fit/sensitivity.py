"""The terms whose fate rests on an assumption: on the prior, or on the rows being independent.

Both are judged by each term's Wald test, given the selected model. For the second kind, the table
is also searched for the column that names the clusters, so that the notice can say what to set.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
from scipy.special import chdtrc

from dcbms.arrays import Floats, Ints
from dcbms.engine.base import QuickSample, Table
from dcbms.errors import DcbmsError
from dcbms.io.source import PROBLEM
from dcbms.passes.plan import ScanPlan
from dcbms.passes.profile import ProfilePass
from dcbms.result.inference import CLEARLY_OUT, IntraclassCorrelation
from dcbms.settings import Settings
from dcbms.stats.combine.estimate import CombinedEstimate
from dcbms.stats.covariance.assumptions import moulton_factors
from dcbms.stats.covariance.full_fit import FullFit, p_values, wald_statistics
from dcbms.stats.moments import Moments
from dcbms.stats.space import ModelSpace
from dcbms.terms.bases import Variable
from dcbms.terms.columns import kind_of
from dcbms.terms.design import Design
from dcbms.terms.labels import group_ids
from dcbms.workflow.fit.scans import UsedRows
from dcbms.workflow.plan.profile import is_small

_FALSE_ALARMS = 0.005  # for a fit, of saying that the data support a term that is rightly out
_LEAST_FACTOR = 1.5  # a smaller Moulton factor overturns only terms that were in doubt anyway

_SEARCHED_COLUMNS = 100
_SEARCHED_ROWS = 20_000
_FEWEST_REPEATS = 30
_STRAY_SHARE = 0.01  # of a column's repeats, in which the feature may still differ


@dataclass(frozen=True)
class TermTests:
    """Tests of each term of a pooled fit. A fit by the paper's medians has none."""

    design: Design
    space: ModelSpace
    estimate: CombinedEstimate
    scoring: Moments | None  # what the models were scored on, if not on the pooled moments
    dispersion: float | None  # None in a linear fit, where each test estimates its own
    settings: Settings

    @cached_property
    def _wald(self) -> tuple[Floats, Ints]:
        """Each term's statistic, and its degrees of freedom."""
        moments = self.scoring or self.estimate.regression.moments
        return wald_statistics(moments, self.space, self.estimate.selected, self.dispersion)

    def prior_sensitive(self, residual_squares: float) -> dict[str, float]:
        """Return the p-values of the terms that are out, although an F test clearly supports them.

        `residual_squares` is the selected model's. If it is rounding error, no test means anything.
        """
        estimate, regression, space = self.estimate, self.estimate.regression, self.space
        if self.settings.combine != "pooled" or regression.is_rounding(residual_squares):
            return {}
        if self.settings.method == "smallest":  # a term could just mimic those that it gave up
            return {}
        df_resid = regression.rows - int(regression.widths @ estimate.selected)
        independent_units = estimate.posterior.clusters or df_resid
        p = p_values(*self._wald, independent_units - 1)
        out = (estimate.selection.inclusion < CLEARLY_OUT) & ~estimate.selected
        terms = np.flatnonzero(out & (p < _FALSE_ALARMS / max(space.terms, 5)))
        with_each = estimate.selected | (np.arange(space.terms) == terms[:, None])
        allowed = terms[space.allows(with_each)]
        return {self.design.terms[term].name: float(p[term]) for term in allowed}

    def overturned_by(
        self, intraclass: dict[str, IntraclassCorrelation]
    ) -> dict[str, IntraclassCorrelation]:
        """Pick the selected terms that would fall below BIC's bar with these Moulton factors."""
        if not intraclass or self.settings.combine != "pooled":
            return {}
        statistics, degrees = self._wald
        bar = chdtrc(1, np.log(self.estimate.regression.moments.rows))  # as a p-value
        overturned = {}
        for term in np.flatnonzero(self.estimate.selected & self.space.free & (degrees > 0)):
            name = self.design.terms[term].name
            factor = intraclass[name].moulton_factor if name in intraclass else 1.0
            if factor > _LEAST_FACTOR and chdtrc(degrees[term], statistics[term] / factor) > bar:
                overturned[name] = intraclass[name]
        return overturned

    def name_cluster_columns(
        self,
        intraclass: dict[str, IntraclassCorrelation],
        plan: ScanPlan,
        fit: FullFit,
        rows: UsedRows,
    ) -> dict[str, IntraclassCorrelation]:
        """Add the table's likely column of clusters to the correlations that overturn a term.

        A column is named only if its own clusters overturn the term, and then with their factor.
        """
        overturned, table = self.overturned_by(intraclass), rows.table
        names = {correlation.variable for correlation in overturned.values()}
        variables = [
            variable
            for variable in self.design.variables
            if variable.name in names and not variable.element and not variable.function
        ]
        if not variables:
            return intraclass
        quick = not is_small(table, min(len(table.schema), _SEARCHED_COLUMNS))
        sample = _sample_with_labels(table, plan, self.settings.seed, quick=quick)
        if sample is None:
            return intraclass
        encoded = plan.encode([sample])
        used = ~(encoded.incomplete() | plan.screen.apply(encoded.block).discarded)
        block = encoded.block.take(used)
        block = plan.working_rows(rows.reduction.reduce(block) if rows.reduction else block)
        residuals = plan.centring.residuals(block, fit.predictor)

        named = {}
        labels = sample.drop_columns([self.design.target.column])
        for variable, column in _find_cluster_columns(table, labels, variables).items():
            grouping = _dense_codes(sample[column])[used], False
            factors, _ = moulton_factors(fit, block, residuals, self.design.term_of, [grouping])
            for term, factor in zip(self.design.terms, factors.tolist(), strict=False):
                if term.name in overturned and overturned[term.name].variable == variable:
                    if quick:  # it holds runs of rows, and so far more pairs than its share
                        factor = min(factor, overturned[term.name].moulton_factor)
                    named[term.name] = IntraclassCorrelation(factor, variable, column)
        return intraclass | self.overturned_by(named)


def _sample_with_labels(
    table: Table, plan: ScanPlan, seed: int, *, quick: bool
) -> pa.RecordBatch | None:
    """Sample the fit's columns, and the table's others that could name clusters."""
    columns = [field.name for field in table.schema if _may_name_clusters(field, table)]
    if not columns:
        return None
    wanted = (*columns[:_SEARCHED_COLUMNS], *plan.design.scan_columns)
    job = ProfilePass((), (), _SEARCHED_ROWS, seed, other_columns=wanted)
    quick_sample = QuickSample(_SEARCHED_ROWS, seed) if quick else None
    try:
        [profile] = table.run(job, quick_sample)
    except DcbmsError:  # a column that the fit does not use never stops it
        return None
    return profile.sample


def _find_cluster_columns(
    table: Table, sample: pa.RecordBatch, variables: list[Variable]
) -> dict[str, str]:
    """Find, by variable, the coarsest column of labels, whole numbers or times that fixes it."""
    codes = {
        name: _dense_codes(sample[name])
        for name in sample.schema.names
        if _may_name_clusters(table.schema.field(name), table) and _has_no_fractions(sample[name])
    }
    found = {}
    for variable in variables:
        values = _dense_codes(sample[variable.column])
        fixing = [name for name in codes if name != variable.column and _fixes(codes[name], values)]
        if fixing:
            found[variable.name] = min(fixing, key=lambda name: codes[name].max())
    return found


def _may_name_clusters(field: pa.Field, table: Table) -> bool:
    if not kind_of(field.type) or PROBLEM in (field.metadata or {}):
        return False
    # A CSV file's whole numbers are read as floats, so there only the values can tell.
    return not pa.types.is_floating(field.type) or table.reader == "csv"


def _has_no_fractions(values: pa.Array) -> bool:
    return not pa.types.is_floating(values.type) or not np.any(np.asarray(values.drop_null()) % 1)


def _dense_codes(values: pa.Array) -> Ints:
    _, codes = np.unique(group_ids(values), return_inverse=True)
    return codes


def _fixes(groups: Ints, values: Ints) -> bool:
    """Whether rows of one group nearly always have one value, in enough repeats of a group."""
    group_count = groups.max() + 1
    repeats = len(groups) - group_count
    strays = len(np.unique(groups * len(values) + values)) - group_count
    finer = group_count > values.max()
    return bool(finer and repeats >= _FEWEST_REPEATS and strays <= _STRAY_SHARE * repeats)
