"""The pass that scores a fit's predictions against a table's targets, in all rows or by group."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from dcbms.arrays import Ints
from dcbms.errors import DcbmsError
from dcbms.io import arrow_types
from dcbms.io.source import Batch
from dcbms.limits import LIMITS
from dcbms.passes.base import Pass
from dcbms.passes.predict import Predictor
from dcbms.stats.accuracy import AccuracySums, ScoredRows
from dcbms.stats.families.base import Observations, Predictions

Group = tuple[Hashable, ...]
"""A value of each column of `by`, with None for a missing one."""


@dataclass
class Evaluation:
    """What the pass has gathered."""

    read: Counter[Group] = field(default_factory=Counter)
    sums: dict[Group, AccuracySums] = field(default_factory=dict)  # where any row was scored
    counts: Counter[str] = field(default_factory=Counter)  # as `Predictor.compute` keeps them

    def add(self, group: Group, read: int, sums: AccuracySums | None) -> None:
        """Add some rows of a group."""
        self.read[group] += read
        if sums:
            with np.errstate(over="ignore", invalid="ignore"):
                self.sums[group] = self.sums[group] + sums if group in self.sums else sums
        if len(self.read) > LIMITS.evaluated_groups:
            raise DcbmsError(
                f"`by` gives more than {LIMITS.evaluated_groups:,} groups. Use a coarser column, or"
                " write the residuals with `predict` and group those."
            )


@dataclass(frozen=True)
class EvaluatePass(Pass[Batch, Evaluation, Evaluation]):
    """Sums the errors of the rows that have a prediction, a target and a weight."""

    predictor: Predictor
    by: tuple[str, ...]
    eta_centre: float
    eta_spread: float
    light = True

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.predictor.columns, *self.by]))

    def emit(self, task: int, items: Iterable[Batch]) -> Iterator[tuple[int, Evaluation]]:
        evaluation = Evaluation()
        for batch in items:
            with np.errstate(over="ignore", invalid="ignore"):
                self._add_batch(batch.data, evaluation)
        yield 0, evaluation

    def merge(self, first: Evaluation, second: Evaluation) -> Evaluation:
        first.counts.update(second.counts)
        for group, read in second.read.items():
            first.add(group, read, second.sums.get(group))
        return first

    def finish(self, key: int, merged: Evaluation | None) -> Evaluation:
        return merged or Evaluation()

    def _add_batch(self, data: pa.RecordBatch, evaluation: Evaluation) -> None:
        predictor, plan = self.predictor, self.predictor.plan
        rows = predictor.predict(data, evaluation.counts)
        observed, weights = rows.observations, rows.observations.prior_weights
        if plan.design.weights and plan.design.weights.column not in predictor.inputs:
            weights = plan.observations(replace(rows.encoded.block, weights=None)).prior_weights
        scored = ~(rows.unpredicted | rows.unobserved) & (weights > 0) & np.isfinite(weights)
        screened = rows.screened & ~predictor.unjudged(rows.encoded)
        for group, places in self._groups(data):
            own, sums = places[scored[places]], None
            if len(own):
                scored_rows = ScoredRows(
                    Observations(observed.response[own], weights[own], observed.offset[own]),
                    rows.eta[own] + observed.offset[own],
                    rows.target[own],
                    Predictions(*(values[own] for values in rows.predictions)),
                    screened[own],
                )
                sums = AccuracySums.of(plan.family, scored_rows, self.eta_centre, self.eta_spread)
            evaluation.add(group, len(places), sums)

    def _groups(self, data: pa.RecordBatch) -> Iterator[tuple[Group, Ints]]:
        """Yield each group of a batch, with the places of its rows."""
        if not self.by:
            yield (), np.arange(len(data))
            return
        keys = [str(place) for place in range(len(self.by))]
        columns = arrow_types.decode_batch(data.select(self.by)).columns
        table = pa.table([*columns, np.arange(len(data))], [*keys, "row"])
        grouped = table.group_by(keys, use_threads=False).aggregate([("row", "list")])
        values = zip(*(grouped[key].to_pylist() for key in keys), strict=True)
        for group, places in zip(values, grouped["row_list"], strict=True):
            # NaN is the one value that is not equal to itself.
            yield tuple(each if each == each else None for each in group), places.values.to_numpy()
