"""The first stage of a fit: the plan that every read of its rows follows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from dcbms.arrays import Bools, Floats, Ints
from dcbms.io.source import Batch, enlargement_for
from dcbms.notices import Notice
from dcbms.passes.partition import Partitioner, random_keys
from dcbms.stats.block import Block, LinearPredictor
from dcbms.stats.families import Family
from dcbms.stats.families.base import Observations
from dcbms.stats.screen.rule import Screen, ScreenResult
from dcbms.stats.sums import Centring
from dcbms.terms.design import Design
from dcbms.terms.encoding import Encoded, encode
from dcbms.terms.row_order import RowOrder


class PreparedRows:
    """Some batches' rows, encoded, sorted by subset and screened. Masks follow the block.

    It has no `cached_property`, since before Python 3.12 all threads would share one lock for that.
    """

    def __init__(self, plan: "ScanPlan", batches: list[Batch], *, screens: bool = True) -> None:
        """Prepare the rows. `screens` is False where the screen is known to discard none."""
        self.plan = plan
        self.batches = batches
        self.order, self.subset_ends, self.groups = plan.partitioner.arrange(batches)
        self.encoded = plan.encode([batch.data for batch in batches], self.order)
        self.block = self.encoded.block
        self.missing = self.encoded.incomplete()
        if screens:
            self.screen_result = plan.screen.apply(self.block, self.encoded.extents)
        else:
            self.screen_result = ScreenResult.unjudged(len(self.block))
        self.screened = self.screen_result.discarded & ~self.missing
        self._working: Block | None = None

    @property
    def working(self) -> Block:
        """The working rows, in which the dropped ones add nothing. They overwrite the `block`."""
        if self._working is None:
            self.block.blank(np.flatnonzero(self.missing | self.screened))
            self.plan.centring.prepare(self.block)
            self._working = self.plan.working_rows(self.block)
        return self._working

    def random_keys(self, purpose: str) -> Floats:
        """Return a uniform number for each row of the block, which is fixed by its position."""
        keys = [random_keys(batch, self.plan.partitioner.seed, purpose) for batch in self.batches]
        return self.order.apply(np.concatenate(keys) if len(keys) > 1 else keys[0])

    def subsets_of(self, rows: Ints) -> Ints:
        """Return the subset of each of these rows of the block."""
        return np.searchsorted(self.subset_ends, rows, "right")

    def batches_of(self, rows: Ints) -> Ints:
        """Return the place in `batches` of the batch that each of these rows came from."""
        if len(self.batches) == 1:
            return np.zeros(len(rows), int)
        sizes = [len(batch.data) for batch in self.batches]
        return np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)[self.order.places[rows]]

    def locate(self, rows: Ints) -> tuple[list[str], Ints]:
        """Return the file of each of these rows, and its position there."""
        if not len(rows):
            return [], rows
        files = [self.batches[index].file for index in self.batches_of(rows).tolist()]
        positions = np.concatenate([batch.positions for batch in self.batches])
        return files, positions[self.order.places[rows]]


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

    eta_variance: LinearPredictor | None = None  # gives what shrunken effects add to each row's
    notices: tuple[Notice, ...] = ()
    from_quick_sample: bool = False  # whether the pilot came from a part of the table
    expected_rows: int | None = None  # the complete rows, going by the pilot
    expected_screened_share: float = 0.0  # likewise, the share of them that the screen discards
    enough_batch_rows: float = np.inf  # likewise, the rows that it takes to judge a batch
    too_many_pairs: bool = False  # likewise, whether the factors' pairs of levels cannot be held
    batches: BatchPlan | None = None

    @property
    def family(self) -> Family:
        return self.design.family

    @property
    def table_columns(self) -> list[str]:
        """The table's columns that a scan reads."""
        split = [self.partitioner.column] if self.partitioner.column else []
        return list(dict.fromkeys(self.design.scan_columns + split))

    @property
    def enlargement(self) -> int:
        """How many times the usual rows a batch may have."""
        if any(variable.element for variable in self.design.variables):
            return 1  # a vector is unpacked whole, however few of its elements are used
        return enlargement_for(max(self.design.filled + 2, len(self.table_columns)))

    def encode(self, batches: Sequence[pa.RecordBatch], order: RowOrder | None = None) -> Encoded:
        """Encode rows relative to the origins of their features and their target."""
        origin = np.append(self.centring.origin[:-1], self.target_origin)
        return encode(self.design, batches, origin, order)

    def keeps_the_rows_of(self, earlier: "ScanPlan") -> bool:
        """Whether it encodes, deals and screens rows as an earlier plan did, as IRLS's plans do."""
        return (
            self.screen is earlier.screen
            and self.partitioner is earlier.partitioner
            and self.centring is earlier.centring
            and replace(self.design, family=earlier.family).with_shrunken(())
            == earlier.design.with_shrunken(())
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
        variance = self.eta_variance.eta(block) if self.eta_variance else None
        return self.family.working_rows(block, predictor or self.predictor, origin, variance)


@dataclass(frozen=True)
class KeptRows:
    """The rows that a scan kept, outside some subsets, for a pass that needs them in no order."""

    plan: ScanPlan
    rejected: Bools  # (subsets,)
    screens: bool  # False where the screen is known to discard no row

    def of(self, batches: list[Batch]) -> Block:
        """Encode some batches' rows, of which all others are blank."""
        plan = self.plan
        encoded = plan.encode([batch.data for batch in batches])
        unused = encoded.incomplete()
        if self.screens:
            unused |= plan.screen.apply(encoded.block, encoded.extents).discarded
        if self.rejected.any():
            subsets, _ = zip(*map(plan.partitioner.assign, batches), strict=True)
            unused |= self.rejected[np.concatenate(subsets)]
        encoded.block.blank(np.flatnonzero(unused))
        return encoded.block
