"""Predictions for batches of rows, from the posterior's mean and covariance alone."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import chain

import numpy as np
import pyarrow as pa

from dcbms.arrays import Bools, Floats, Ints
from dcbms.errors import DcbmsError
from dcbms.io import arrow_types
from dcbms.io.source import PROBLEM, speller
from dcbms.passes.plan import ScanPlan
from dcbms.progress import log
from dcbms.stats.families.base import Poisson
from dcbms.stats.posterior import Posterior
from dcbms.stats.predictive import MeanLaw, PredictiveLaw
from dcbms.terms.encoding import Encoded
from dcbms.terms.variable import Variable, kind_of
from dcbms.text import listed, nearest

ALL_ROWS, UNPREDICTED = "rows", "unpredicted"
"""Keys of the counts that predicting keeps. The other keys are causes of null predictions."""


@dataclass(frozen=True)
class Predictor:
    """The paper's BMA mean and variance are linear and quadratic in x, however many models."""

    plan: ScanPlan
    line: Floats  # (scanned columns + 1,): the last is the prediction at the origin
    covariance: Floats  # of that
    law: PredictiveLaw | MeanLaw
    usual_weight: float
    stand_ins: dict[
        str, Floats
    ]  # by dispensable term: the mean of its columns, for rows without it
    empty_columns: Ints
    inputs: dict[str, str]  # the fit's columns that the table has, and what it calls them
    prefix: str

    @classmethod
    def of(
        cls,
        plan: ScanPlan,
        posterior: Posterior,
        usual_weight: float,
        schema: pa.Schema,
        coverage: float,
        prefix: str,
    ) -> "Predictor":
        """For a table with this schema, which must have the columns that the fit needs."""
        design, origin = replace(plan.design, clusters=()), plan.centring.origin
        used = set(design.term_of[posterior.average.columns].tolist()) - set(posterior.dispensable)
        mean = np.zeros(len(origin))
        mean[design.model_columns] = posterior.centre - origin[design.model_columns]
        needed = {design.terms[term].name for term in used}
        linear, covariance = posterior.linear_predictor(design.model_columns, origin)
        predictor = cls(
            replace(plan, design=design),
            linear.vector,
            covariance,
            MeanLaw(design.family, posterior.coefficient_half_width(coverage))
            if design.family
            else PredictiveLaw.of(posterior, coverage, design.target.function),
            usual_weight,
            {t.name: mean[design.span(t)] for t in design.scanned if t.name not in needed},
            np.array(posterior.empty_columns, int),
            {},
            prefix,
        )
        for variable in (*design.variables, *design.roles):
            try:
                predictor.inputs[variable.column] = matching_column(variable, schema)
            except DcbmsError:
                if variable.line.name in predictor.needed:
                    raise
        taken = {name.lower() for name in schema.names}
        if clash := [name for name in predictor.fields.names if name.lower() in taken]:
            raise DcbmsError(
                f"The table already has a column {clash[0]!r}. Rename it, or set `prefix` to name "
                "the new columns differently."
            )
        return predictor

    @cached_property
    def needed(self) -> set[str]:
        """The variables that a row must have."""
        design = self.plan.design
        terms = (term for term in design.scanned if term.name not in self.stand_ins)
        exposure = [design.size] if design.size and isinstance(design.family, Poisson) else []
        return {v.line.name for v in chain(exposure, *(term.variables for term in terms))}

    @property
    def columns(self) -> list[str]:
        """The table's columns that predictions are made from."""
        return list(dict.fromkeys(self.inputs.values()))

    @cached_property
    def fields(self) -> pa.Schema:
        fields = [
            (name, pa.float64()) for name in ("prediction", "prediction_sd", "lower", "upper")
        ]
        if self.plan.design.target.column in self.inputs:
            fields += [("residual", pa.float64()), ("screened", pa.bool_())]
        return pa.schema([(self.prefix + name, kind) for name, kind in fields])

    def encode(self, data: pa.RecordBatch) -> Encoded:
        """The rows as numbers. A column that the table lacks is all gaps."""
        names = self.plan.design.table_columns
        columns = [
            data.column(self.inputs[n]) if n in self.inputs else pa.nulls(len(data)) for n in names
        ]
        return self.plan.design.encode(
            [pa.RecordBatch.from_arrays(columns, names)], self.plan.centring.origin
        )

    def noise_weights(self, encoded: Encoded) -> Floats:
        """Each row's own weight if it has one, and else the mean."""
        weights = encoded.block.weights
        if weights is None:
            return np.ones(len(encoded.block))
        return np.where(weights > 0, weights, self.usual_weight)

    def make_usable(self, encoded: Encoded) -> dict[str, Bools]:
        """Fill the gaps of dispensable terms in place. Returns the other rows' gaps, by cause."""
        design, block = self.plan.design, encoded.block
        lacking = encoded.missing.keys() | encoded.unseen.keys()
        causes = {
            f"{what} in {name!r}": found[name]
            for what, found in (
                ("a missing value", encoded.missing),
                ("an unseen level", encoded.unseen),
            )
            for name in found.keys() & self.needed
        }
        indicators = dict(zip(block.starts, block.indicators, strict=False))
        for term in design.scanned:
            own, span = {variable.line.name for variable in term.variables}, design.span(term)
            if term.name in self.stand_ins:
                if not term.categorical and own & lacking:
                    block.numeric[span, encoded.incomplete(own)] = self.stand_ins[term.name][
                        :, None
                    ]
            elif term.categorical and len(self.empty_columns):
                empty = np.isin(indicators[span.start].codes, self.empty_columns - span.start)
                what = "level" if len(own) == 1 else "combination"
                cause = f"an unseen {what} in {listed(v.name for v in term.variables)}"
                causes[cause] = causes.get(cause, False) | (empty & ~encoded.incomplete(own))
        return causes

    def compute(self, data: pa.RecordBatch, counts: Counter[str]) -> list[pa.Array]:
        """The new columns. Rows that get nulls are counted in `counts`."""
        counts[ALL_ROWS] += len(data)
        encoded = self.encode(data)
        design, block = self.plan.design, encoded.block
        outcome = {variable.name for variable in (design.target, design.size) if variable}
        with np.errstate(over="ignore", invalid="ignore"):
            screened = self.plan.screen.apply(block).discarded if len(self.fields) > 4 else None
            causes = self.make_usable(encoded)
            mean = block.dot(self.line[:-1]) + self.line[-1]
            observed = block.target + self.plan.centring.origin[-1]
            block.target[:] = 0
            variance = np.maximum(block.quadratic(self.covariance), 0)
            if isinstance(self.law, MeanLaw):
                seen = self.law.family.observations(block)
                columns, unknown = self.law.summary(mean, variance, seen.shift), np.isnan(observed)
                observed = np.where(unknown, np.nan, seen.values)
            else:
                columns = self.law.summary(mean, variance, self.noise_weights(encoded))
                observed = self.law.on_own_scale(observed)
            residual = observed - columns[0]
        blank = reduce(np.logical_or, causes.values(), np.zeros(len(data), bool))
        causes["a value too large to compute with"] = too_large = ~blank & ~np.isfinite(columns[1])
        blank = blank | too_large
        for cause, which in {UNPREDICTED: blank, **causes}.items():
            if which.any():
                counts[cause] += int(np.count_nonzero(which))

        arrays = [_with_nulls(values, blank) for values in columns]
        if screened is not None:
            arrays.append(
                _with_nulls(residual, blank | np.isnan(residual) | encoded.incomplete(outcome))
            )
            arrays.append(_with_nulls(screened, encoded.incomplete()))
        return arrays


def _with_nulls(values: Floats | Bools, nulls: Bools) -> pa.Array:
    return pa.array(values, mask=nulls if nulls.any() else None)


def matching_column(variable: Variable, schema: pa.Schema) -> str:
    """The table's column for a variable of an earlier fit, if it is there and of the right kind."""
    name = variable.column
    if schema.get_field_index(name) < 0:
        name = speller(schema.names)(name)
        if schema.get_field_index(name) < 0:
            raise DcbmsError(
                f"The table has no column {name!r}, which the fit"
                f" uses.{nearest(name, schema.names)}"
            )
    field = schema.field(name)
    if problem := (field.metadata or {}).get(PROBLEM):
        raise DcbmsError(f"Column {name!r} cannot be used: {problem.decode()}.")
    kind = kind_of(field.type)
    if variable.element:
        wanted, fits = "a vector", arrow_types.is_vector(field.type)
    elif variable.outcomes or (variable.categorical and not variable.function):
        wanted, fits = "categorical", kind is not None
    elif variable.kind == "time":  # text is read as ISO dates
        wanted, fits = "a time", kind in ("time", "text")
    elif variable.kind is None:
        wanted, fits = "a number or a time", arrow_types.is_number(field.type)
        if kind == "duration":
            log.warning(
                "%r is counted in days. If the first release read it from a Parquet file of Spark"
                " intervals, it counted microseconds: then fit the table again.",
                name,
            )
    else:  # the unit of a number that stands for a time cannot be known
        wanted, fits = f"a {variable.kind}", kind == variable.kind
    if not fits and not pa.types.is_null(field.type):
        raise DcbmsError(
            f"Column {name!r} was {wanted} in the fit, but here it is {field.type}."
            " Convert it first."
        )
    return name


def unpredicted_warning(counts: Counter[str]) -> str:
    """How many rows got no prediction, and why."""
    causes = "; ".join(
        f"{n:,} with {cause}"
        for cause, n in counts.most_common()
        if cause not in (ALL_ROWS, UNPREDICTED)
    )
    return f"Rows with a null prediction: {counts[UNPREDICTED]:,} ({causes})."
