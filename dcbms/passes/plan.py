"""The first stage of a fit: the plan that every read of its rows follows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from dcbms.arrays import Bools, Floats, Ints
from dcbms.io.source import Batch
from dcbms.notices import Notice
from dcbms.passes.partition import Partitioner
from dcbms.stats.block import Block, Centring, LinearPredictor
from dcbms.stats.families import Family
from dcbms.stats.families.base import Observations
from dcbms.stats.screen.rule import Screen, ScreenResult
from dcbms.terms.design import Design
from dcbms.terms.encoding import Encoded, encode


@dataclass(frozen=True)
class PreparedRows:
    """Some batches' rows, encoded, sorted by subset and screened. Masks follow the block."""

    plan: "ScanPlan"
    batches: list[Batch]
    encoded: Encoded
    screen_result: ScreenResult
    missing: Bools  # the row lacks a value
    screened: Bools  # the row is complete, and the screen discards it
    order: Ints  # each row's place among the rows of the batches
    subset_ends: Ints  # (subsets,): where each subset's run of rows ends
    groups: Ints | None  # the group of `split_by`, in the batches' order

    @property
    def block(self) -> Block:
        return self.encoded.block

    @cached_property
    def working(self) -> Block:
        """The working rows, in which the dropped ones add nothing. They overwrite the `block`."""
        self.block.blank(np.flatnonzero(self.missing | self.screened))
        self.plan.centring.prepare(self.block)
        return self.plan.working_rows(self.block)

    def subsets_of(self, rows: Ints) -> Ints:
        """Return the subset of each of these rows of the block."""
        return np.searchsorted(self.subset_ends, rows, "right")

    def batches_of(self, rows: Ints) -> Ints:
        """Return the place in `batches` of the batch that each of these rows came from."""
        ends = np.cumsum([len(batch.data) for batch in self.batches])
        return ends.searchsorted(self.order[rows], "right")

    def locate(self, rows: Ints) -> tuple[list[str], Ints]:
        """Return the file of each of these rows, and its position there."""
        if not len(rows):
            return [], rows
        files = [self.batches[index].file for index in self.batches_of(rows).tolist()]
        positions = np.concatenate([batch.positions for batch in self.batches])
        return files, positions[self.order[rows]]


@dataclass(frozen=True, kw_only=True)
class BatchPlan:
    """The partition folders or files that a scan keeps sums for, in order of time."""

    names: tuple[str, ...]  # of which each stands for several neighbours, if they are very many
    periods: tuple[str, ...]
    places: dict[str, int]  # in `names`, of every folder or file
    shares: Floats  # (names,): of its rows that are summed, at random


@dataclass(frozen=True, kw_only=True)
class ScanPlan:
    """All that a task needs to turn rows into numbers, screen them and assign them to subsets.

    The fields with defaults say what the planning found. They are not stored.
    """

    design: Design
    partitioner: Partitioner
    screen: Screen
    centring: Centring  # its last origin is that of the working target
    target_origin: float  # that of the target itself, as the screen judges it
    predictor: LinearPredictor  # where the likelihood is expanded, and batches' residuals are from

    notices: tuple[Notice, ...] = ()
    from_quick_sample: bool = False  # whether the pilot came from a part of the table
    expected_rows: int | None = None  # the complete rows, going by the pilot
    expected_screened_share: float = 0.0  # likewise, the share of them that the screen discards
    enough_batch_rows: float = np.inf  # likewise, the rows that it takes to judge a batch
    batches: BatchPlan | None = None

    @property
    def family(self) -> Family:
        return self.design.family

    @property
    def table_columns(self) -> list[str]:
        """The table's columns that a scan reads."""
        split = [self.partitioner.column] if self.partitioner.column else []
        return list(dict.fromkeys(self.design.scan_columns + split))

    def encode(self, batches: Sequence[pa.RecordBatch], order: Ints | None = None) -> Encoded:
        """Encode rows relative to the origins of their features and their target."""
        origin = np.append(self.centring.origin[:-1], self.target_origin)
        return encode(self.design, batches, origin, order)

    def prepare(self, batches: list[Batch]) -> PreparedRows:
        """Assign these batches' rows to subsets, encode them in that order, and screen them."""
        order, subset_ends, groups = self.partitioner.arrange(batches)
        encoded = self.encode([batch.data for batch in batches], order)
        missing = encoded.incomplete()
        screen_result = self.screen.apply(encoded.block)
        return PreparedRows(
            plan=self,
            batches=batches,
            encoded=encoded,
            screen_result=screen_result,
            missing=missing,
            screened=screen_result.discarded & ~missing,
            order=order,
            subset_ends=subset_ends,
            groups=groups,
        )

    def observations(self, block: Block) -> Observations:
        """Read the targets of an encoded block, as the family's likelihood takes them."""
        return self.family.observations(block, self.target_origin)

    def observations_and_eta(
        self, block: Block, predictor: LinearPredictor
    ) -> tuple[Observations, Floats]:
        """Return a block's observations, and a predictor's eta for them, with their offset."""
        observations = self.observations(block)
        return observations, predictor.eta(block) + observations.offset

    def working_rows(self, block: Block, predictor: LinearPredictor | None = None) -> Block:
        """Return a block's rows as weighted least squares takes them, perhaps in place.

        The likelihood is expanded at the plan's own predictor, unless another is given.
        """
        origin = self.centring.origin[-1]
        return self.family.working_rows(block, predictor or self.predictor, origin)
