"""Predictions for batches of rows, from the posterior's mean and covariance alone."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from dcbms.arrays import Bools, Floats
from dcbms.errors import DcbmsError, nearest
from dcbms.io import arrow_types
from dcbms.io.source import PROBLEM, speller
from dcbms.passes.plan import ScanPlan
from dcbms.stats.posterior import Posterior
from dcbms.stats.screen.rule import judge
from dcbms.terms.design import Encoded
from dcbms.terms.variable import Variable

ALL_ROWS, UNPREDICTED = "rows", "unpredicted"
"""Keys of the counts that predicting keeps. The other keys are causes of null predictions."""


@dataclass(frozen=True)
class Predictor:
    """The paper's BMA mean and variance are linear and quadratic in x, however many models."""

    plan: ScanPlan
    slopes: Floats  # (scanned columns + 1,): the last is the prediction at the origin
    covariance: Floats  # of those
    noise: float  # for a row of weight 1
    usual_weight: float
    half_width: float  # of the interval, in standard deviations
    needed: frozenset[str]  # variables that the fit uses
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
        design, fit, size = plan.design, posterior.average, len(plan.centring.origin)
        places = np.append(design.model_columns[fit.columns], size - 1)
        to_origin = np.vstack(
            [
                np.eye(len(fit.columns)),
                plan.centring.origin[places[:-1]] - posterior.centre[fit.columns],
            ]
        )
        slopes, covariance = np.zeros(size), np.zeros((size, size))
        slopes[places] = to_origin @ fit.mean
        slopes[-1] += fit.offset
        covariance[np.ix_(places, places)] = to_origin @ fit.covariance @ to_origin.T
        covariance[-1, -1] += fit.noise / posterior.offset_weight

        terms = np.unique(design.term_of[fit.columns])
        needed = frozenset(v.name for term in terms for v in design.terms[term].variables)
        inputs = {}
        for variable in (*design.variables, design.target, *filter(None, [design.weights])):
            try:
                inputs[variable.column] = matching_column(variable, schema)
            except DcbmsError:
                if variable.name in needed:
                    raise
        half_width = posterior.half_width(coverage)
        predictor = cls(
            plan, slopes, covariance, fit.noise, usual_weight, half_width, needed, inputs, prefix
        )
        taken = {name.lower() for name in schema.names}
        if clash := [name for name in predictor.fields.names if name.lower() in taken]:
            raise DcbmsError(
                f"The table already has a column {clash[0]!r}. Rename it, or set `prefix` to name "
                "the new columns differently."
            )
        return predictor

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
        names = self.plan.design.table_columns
        columns = [
            data.column(self.inputs[n]) if n in self.inputs else pa.nulls(len(data)) for n in names
        ]
        return self.plan.design.encode(
            [pa.RecordBatch.from_arrays(columns, names)], self.plan.centring.origin
        )

    def noise_weights(self, encoded: Encoded) -> Floats | float:
        weights = encoded.block.weights
        return 1.0 if weights is None else np.where(weights > 0, weights, self.usual_weight)

    def compute(self, data: pa.RecordBatch, counts: Counter[str]) -> list[pa.Array]:
        """The new columns. Rows that get nulls are counted in `counts`."""
        rows = len(data)
        counts[ALL_ROWS] += rows
        encoded = self.encode(data)
        block, target = encoded.block, self.plan.design.target.name
        with np.errstate(over="ignore", invalid="ignore"):
            screened = judge(self.plan.screen, block).discarded if len(self.fields) > 4 else None
            mean = block.dot(self.slopes[:-1]) + self.slopes[-1]
            residual = block.target + (self.plan.centring.origin[-1] - mean)
            block.target[:] = 0
            variance = np.maximum(block.quadratic(self.covariance), 0)
            sd = np.sqrt(variance + self.noise / self.noise_weights(encoded))
            columns = [mean, sd, mean - self.half_width * sd, mean + self.half_width * sd]
        blank = encoded.incomplete(set(self.needed))
        too_large = ~blank & ~np.isfinite(sd)
        blank |= too_large
        causes = {"a value too large to compute with": too_large}
        for what, found in (
            ("a missing value", encoded.missing),
            ("an unseen level", encoded.unseen),
        ):
            causes |= {f"{what} in {name!r}": found[name] for name in found.keys() & self.needed}
        for cause, which in {UNPREDICTED: blank, **causes}.items():
            if which.any():
                counts[cause] += int(np.count_nonzero(which))

        arrays = [_with_nulls(values, blank) for values in columns]
        if screened is not None:
            arrays.append(
                _with_nulls(residual, blank | encoded.missing.get(target, np.zeros(rows, bool)))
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
    if variable.element:
        wanted, fits = "a vector", arrow_types.is_vector(field.type)
    elif variable.categorical:
        wanted, fits = (
            "categorical",
            arrow_types.is_text(field.type) or arrow_types.is_number(field.type),
        )
    else:
        wanted, fits = "a number or a time", arrow_types.is_number(field.type)
    if not fits and not pa.types.is_null(field.type):
        raise DcbmsError(
            f"Column {name!r} was {wanted} in the fit, but here it is {field.type}."
            " Convert it first."
        )
    return name


def unpredicted_warning(counts: Counter[str]) -> str:
    causes = "; ".join(
        f"{n:,} with {cause}"
        for cause, n in counts.most_common()
        if cause not in (ALL_ROWS, UNPREDICTED)
    )
    return f"Rows with a null prediction: {counts[UNPREDICTED]:,} ({causes})."
