"""Predictions for batches of rows, and the pass that writes a table with them.

The mean and the variance of a model average's linear predictor are linear and quadratic in x,
however many models it has. So a row is predicted from the posterior's mean and covariance alone.
"""

import os
import uuid
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dcbms.arrays import Bools, Floats, Ints
from dcbms.errors import DcbmsError
from dcbms.io import arrow_types
from dcbms.io.parquet_schema import schema_to_write, special_fields
from dcbms.io.source import Batch
from dcbms.io.storage import file_errors
from dcbms.limits import LIMITS
from dcbms.passes.average_rows import AverageRow
from dcbms.passes.base import Pass
from dcbms.passes.level_predictor import LevelPredictor
from dcbms.passes.plan import ScanPlan
from dcbms.stats.block import LinearPredictor
from dcbms.stats.families.base import Observations, Predictions, PredictiveDistribution
from dcbms.stats.levels.fit import LevelFit
from dcbms.stats.posterior import Posterior
from dcbms.terms.design import Design
from dcbms.terms.encoding import Encoded
from dcbms.terms.matching import matching_column
from dcbms.text import listed

# Keys of the counts that predicting keeps. Every other key is a cause of null predictions.
ALL_ROWS = "rows"
UNPREDICTED = "unpredicted"
PARTS = "parts"
_AVERAGED = "Rows predicted from the average of a variable that they lack"
_HELD = "Rows whose prediction would run far beyond the fit's own, and is held near that range"
_NEW_LEVEL = "Rows with a new level of a shrunken term, which gets no effect and a wider interval"
REMARKS = _AVERAGED, _HELD, _NEW_LEVEL


@dataclass(frozen=True, kw_only=True)
class PredictedRows:
    """A batch with its predictions. Arrays are (rows,)."""

    encoded: Encoded
    observations: Observations
    eta: Floats  # without the offset
    predictions: Predictions
    target: Floats  # on the scale of the predictions
    unpredicted: Bools
    unobserved: Bools  # it has no target that the family could have
    screened: Bools  # the screen would discard it, if it is complete


@dataclass(frozen=True, kw_only=True)
class Predictor:
    """Works out the new columns of one table's rows. It runs on executors."""

    plan: ScanPlan
    mean: LinearPredictor
    covariance: Floats  # of its vector
    distribution: PredictiveDistribution
    fill_values: dict[str, Floats]  # by term that a row may lack: the means of its columns
    empty_columns: Ints  # the levels and cells of which the fit used no row
    inputs: dict[str, str]  # the fit's columns that the table has, and what it calls them
    prefix: str
    eta_range: tuple[float, float] | None
    levels: LevelPredictor | None = None  # with them, `mean` is that of the reduced rows
    average: AverageRow | None = None  # None if a row that lacks a variable gets nulls
    averages_unseen_levels: bool = False  # if not, `average` serves only rows with missing values

    @classmethod
    def of(
        cls,
        plan: ScanPlan,
        posterior: Posterior,
        usual_weight: float,
        schema: pa.Schema,
        coverage: float,
        prefix: str,
        levels: LevelFit | None = None,
    ) -> "Predictor":
        """Make one for a table with this schema, which must have the columns that the fit needs."""
        design, origin = replace(plan.design, clusters=()), plan.centring.origin
        columns = design.model_columns
        in_models = set(design.term_of[posterior.average.columns].tolist())
        needed = {design.terms[term].name for term in in_models - set(posterior.dispensable)}
        needed.update(levels.names if levels else ())
        column_means = np.zeros(len(origin))
        column_means[columns] = posterior.centre - origin[columns]
        fill_values: dict[str, Floats] = {
            term.name: column_means[design.span(term)]
            for term in design.scanned
            if term.name not in needed
        }
        mean, covariance = posterior.linear_predictor(columns, origin)
        predictor = cls(
            plan=replace(plan, design=design, predictor=mean, eta_variance=None),
            mean=mean,
            covariance=covariance,
            distribution=design.family.predictive_distribution(
                posterior, coverage, usual_weight, design.target.function
            ),
            fill_values=fill_values,
            empty_columns=np.array(posterior.empty_columns, int),
            inputs=_match_inputs(design, schema, _needed_variables(design, fill_values)),
            prefix=prefix,
            eta_range=posterior.eta_range,
            levels=LevelPredictor.of(design, levels, mean, covariance)
            if levels and levels.terms
            else None,
        )
        taken = {name.lower() for name in schema.names}
        for name in predictor.fields.names:
            if name.lower() in taken:
                raise DcbmsError(
                    f"The table already has a column {name!r}. Rename it, or set `prefix` to name "
                    "the new columns differently."
                )
        return predictor

    @property
    def columns(self) -> list[str]:
        """The table's columns that predictions are made from."""
        return list(dict.fromkeys(self.inputs.values()))

    @property
    def has_target(self) -> bool:
        """Whether the table has the target, so that its rows get residuals."""
        return self.plan.design.target.column in self.inputs

    @cached_property
    def fields(self) -> pa.Schema:
        """The names and types of the new columns."""
        types = dict.fromkeys(["prediction", "prediction_sd", "lower", "upper"], pa.float64())
        if self.has_target:
            types |= {"residual": pa.float64(), "screened": pa.bool_()}
        return pa.schema([(self.prefix + name, kind) for name, kind in types.items()])

    @cached_property
    def _needed(self) -> set[str]:
        return _needed_variables(self.plan.design, self.fill_values)

    @cached_property
    def _by_level(self) -> set[str]:
        return {variable.name for variable in self.plan.design.variables if variable.by_level}

    def output_schema(self, carried: pa.Schema) -> pa.Schema:
        """Return the schema of these columns of the table, followed by the new ones."""
        return pa.schema([(field.name, field.type) for field in (*carried, *self.fields)])

    def append_to(self, data: pa.RecordBatch, counts: Counter[str]) -> pa.RecordBatch:
        """Return a batch with the new columns after its own."""
        columns = [*arrow_types.decode_batch(data).columns, *self.compute(data, counts)]
        return pa.RecordBatch.from_arrays(columns, [*data.schema.names, *self.fields.names])

    def _as_fitted(self, data: pa.RecordBatch) -> pa.RecordBatch:
        """Give a batch the fit's columns. One that the table lacks is missing in every row."""
        names = self.plan.design.table_columns
        columns = [
            data.column(self.inputs[name]) if name in self.inputs else pa.nulls(len(data))
            for name in names
        ]
        return pa.RecordBatch.from_arrays(columns, names)

    def encode(self, data: pa.RecordBatch) -> Encoded:
        """Encode a batch of the table."""
        return self.plan.encode([self._as_fitted(data)])

    def held_in_range(self, eta: Floats) -> Floats:
        """Keep linear predictors from running away, under a link that would let them."""
        return eta if self.eta_range is None else np.clip(eta, *self.eta_range)

    def fill_dispensable_terms(self, encoded: Encoded) -> None:
        """Where a row lacks a number that the fit can do without, put in its mean."""
        design = self.plan.design
        lacking = encoded.missing.keys() | encoded.unknown_levels.keys()
        for term in design.scanned:
            names = {variable.base.name for variable in term.variables}
            if term.name in self.fill_values and not term.categorical and names & lacking:
                rows = encoded.incomplete(names)
                encoded.block.numeric[design.span(term), rows] = self.fill_values[term.name][
                    :, None
                ]

    def unpredictable_rows(self, encoded: Encoded) -> dict[str, Bools]:
        """Mark the rows that cannot be predicted, by the words for their cause."""
        design, block = self.plan.design, encoded.block
        causes = {}
        for name in encoded.missing.keys() & self._needed:
            undefined = encoded.undefined.get(name, np.zeros(len(block), bool))
            causes[f"a missing value in {name!r}"] = encoded.missing[name] & ~undefined
            causes[f"a value at which {name!r} is not defined"] = undefined
        unseen = {
            name: encoded.unknown_levels[name]
            for name in encoded.unknown_levels.keys() & self._needed - self._by_level
        }
        if self.levels:
            unseen |= self.levels.unseen(encoded, absorbed=True)
        causes |= {f"an unseen level in {name!r}": rows for name, rows in unseen.items()}
        if not len(self.empty_columns):
            return causes

        indicator_at = block.indicator_at
        for term in design.scanned:
            if term.name in self.fill_values or not term.categorical or term.by_level:
                continue
            start = design.starts[term.name]
            names = {variable.base.name for variable in term.variables}
            empty = np.isin(indicator_at[start].codes, self.empty_columns - start)
            what = "level" if len(names) == 1 else "combination"
            cause = f"an unseen {what} in {listed(variable.name for variable in term.variables)}"
            causes[cause] = causes.get(cause, False) | (empty & ~encoded.incomplete(names))
        return causes

    def predict_averaged(
        self, data: pa.RecordBatch, encoded: Encoded, unpredicted: Bools
    ) -> tuple[Bools, Floats, Floats]:
        """Mark the `unpredicted` rows that averages can serve. Give their eta, and its variance."""
        if not (self.average and unpredicted.any()):
            return np.zeros(len(data), bool), np.empty(0), np.empty(0)
        # No average stands in for an exposure or an offset.
        roles = self._needed & {variable.name for variable in self.plan.design.roles}
        rows = unpredicted & ~encoded.incomplete(roles)
        if not self.averages_unseen_levels:
            gaps = [encoded.missing[name] for name in encoded.missing.keys() & self._needed]
            rows &= np.any(gaps, axis=0)
        lacking = self._as_fitted(data).filter(rows)
        eta, variance = self.average.predict(lacking, self.mean, self.covariance)
        if self.levels:
            effects, own_variance = self.levels.effects(encoded)
            eta, variance = eta + effects[rows], variance + own_variance[rows]
        return rows, eta, variance

    def eta_and_variance(self, encoded: Encoded) -> tuple[Floats, Floats]:
        """Return the mean and the variance of each row's eta."""
        block = encoded.block
        if self.levels is None:
            return self.mean.eta(block), np.maximum(block.quadratic(self.covariance), 0)
        effects, variance = self.levels.effects(encoded)
        return self.mean.eta(block) + effects, variance + self.levels.variance_of_slopes(encoded)

    def unjudged(self, encoded: Encoded) -> Bools:
        """Mark the rows that the screen cannot judge. It needs no level of a factor."""
        factors = {factor.name for factor in self.plan.design.factors}
        unknown = {
            name: rows for name, rows in encoded.unknown_levels.items() if name not in factors
        }
        return replace(encoded, unknown_levels=unknown).incomplete()

    def predict(self, data: pa.RecordBatch, counts: Counter[str]) -> PredictedRows:
        """Predict a batch. Rows without a prediction are counted in `counts`, by cause."""
        counts[ALL_ROWS] += len(data)
        encoded = self.encode(data)
        design, block = self.plan.design, encoded.block
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            screened = np.zeros(len(data), bool)
            if self.has_target:
                screened = self.plan.screen.apply(block).discarded
            observations = self.plan.observations(block)
            impossible = np.isnan(block.target)
            block.target[:] = 0  # a wild target must not spoil the row's variance
            self.fill_dispensable_terms(encoded)
            eta, variance = self.eta_and_variance(encoded)
            causes = self.unpredictable_rows(encoded)
            unpredicted = reduce(np.logical_or, causes.values(), np.zeros(len(data), bool))
            averaged, *from_averages = self.predict_averaged(data, encoded, unpredicted)
            if averaged.any():
                eta[averaged], variance[averaged] = from_averages
                unpredicted = unpredicted & ~averaged
                causes = {cause: rows & unpredicted for cause, rows in causes.items()}
            held = self.held_in_range(eta)
            of_levels = self.levels.shrunken_variance(encoded) if self.levels else None
            predictions = self.distribution.summarise(observations, held, variance, of_levels)
            scored = held
            if self.levels and design.family.link.multiplicative:
                scored = design.family.link(predictions.mean) - observations.offset
            target = self.distribution.to_target_scale(observations.response)

        too_large = ~unpredicted & ~np.isfinite(predictions.sd)
        causes["a value too large to compute with"] = too_large
        unpredicted = unpredicted | too_large
        remarks = {_AVERAGED: averaged & ~unpredicted, _HELD: (held != eta) & ~unpredicted}
        if self.levels:
            new = self.levels.unseen(encoded, absorbed=False).values()
            remarks[_NEW_LEVEL] = np.any([*new], axis=0) & ~unpredicted
        for cause, rows in {UNPREDICTED: unpredicted, **causes, **remarks}.items():
            if rows.any():
                counts[cause] += int(np.count_nonzero(rows))
        outcome = [variable.name for variable in (design.target, design.size) if variable]
        return PredictedRows(
            encoded=encoded,
            observations=observations,
            eta=np.where(np.isfinite(scored), scored, held),
            predictions=predictions,
            target=target,
            unpredicted=unpredicted,
            unobserved=impossible | encoded.incomplete(outcome),
            screened=screened,
        )

    def compute(self, data: pa.RecordBatch, counts: Counter[str]) -> list[pa.Array]:
        """Work out the new columns. Rows that get nulls are counted in `counts`, by cause."""
        rows = self.predict(data, counts)
        arrays = [_with_nulls(values, rows.unpredicted) for values in rows.predictions]
        if self.has_target:
            with np.errstate(over="ignore", invalid="ignore"):
                residuals = rows.target - rows.predictions.mean
            unknown = rows.unpredicted | rows.unobserved | np.isnan(residuals)
            arrays.append(_with_nulls(residuals, unknown))
            arrays.append(_with_nulls(rows.screened, self.unjudged(rows.encoded)))
        return arrays


def _needed_variables(design: Design, dispensable: Iterable[str]) -> set[str]:
    """Name the variables that a row must have, given the names of the terms that it may lack."""
    dispensable = set(dispensable)
    terms = [term for term in design.scanned if term.name not in dispensable]
    names = {variable.base.name for term in terms for variable in term.variables}
    if design.size and design.family.predicts_with_size:
        names.add(design.size.name)
    if design.offset:
        names.add(design.offset.name)
    return names


def _match_inputs(design: Design, schema: pa.Schema, needed: set[str]) -> dict[str, str]:
    inputs = {}
    for variable in (*design.variables, *design.roles):
        try:
            inputs[variable.column] = matching_column(variable, schema)
        except DcbmsError:
            if variable.base.name in needed:
                raise
    return inputs


def _with_nulls(values: Floats | Bools, nulls: Bools) -> pa.Array:
    return pa.array(values, mask=nulls if nulls.any() else None)


def prediction_warnings(counts: Counter[str]) -> list[str]:
    """Say how many rows got no prediction and why, and how many got one with a caveat."""
    remarks = [f"{remark}: {counts[remark]:,}." for remark in REMARKS if counts[remark]]
    if not counts[UNPREDICTED]:
        return remarks
    causes = "; ".join(
        f"{rows:,} with {cause}"
        for cause, rows in counts.most_common()
        if cause not in (ALL_ROWS, UNPREDICTED, *REMARKS)
    )
    return [f"Rows with a null prediction: {counts[UNPREDICTED]:,} ({causes}).", *remarks]


@dataclass(frozen=True)
class PredictPass(Pass[Batch, Counter[str], Counter[str]]):
    """Writes a table with its predictions, as one Parquet file for each task.

    Its result counts the rows, the causes of null predictions, and under PARTS the files.
    """

    predictor: Predictor
    fields: pa.Schema  # the table's columns that go into the output
    folder: str
    light = True

    @property
    def columns(self) -> list[str]:
        return list(self.fields.names)

    def emit(self, task: int, items: Iterable[Batch]) -> Iterator[tuple[int, Counter[str]]]:
        """Name the file only when it is whole, so that a task that is run again does no harm."""
        counts = Counter({PARTS: 1})
        schema = self.predictor.output_schema(self.fields)
        stored = schema_to_write(schema, special_fields(self.fields))
        repetitive = [field.name for field in schema if not pa.types.is_floating(field.type)]
        unfinished = os.path.join(self.folder, f".{uuid.uuid4().hex}")
        with file_errors("write to", self.folder):
            with pq.ParquetWriter(unfinished, stored, use_dictionary=repetitive) as writer:
                group: list[pa.RecordBatch] = []
                for batch in items:
                    group.append(self.predictor.append_to(batch.data, counts))
                    if len(group) * group[0].nbytes > LIMITS.output_row_group_bytes:
                        writer.write_table(pa.Table.from_batches(group, schema).cast(stored))
                        group.clear()
                if group:
                    writer.write_table(pa.Table.from_batches(group, schema).cast(stored))
            os.replace(unfinished, os.path.join(self.folder, f"part-{task:05}.parquet"))
        yield 0, counts

    def merge(self, first: Counter[str], second: Counter[str]) -> Counter[str]:
        return first + second

    def finish(self, key: int, merged: Counter[str] | None) -> Counter[str]:
        return merged or Counter()
