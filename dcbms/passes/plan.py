"""The plan that every read of a fit's rows follows."""

from dataclasses import dataclass

from dcbms.arrays import Floats
from dcbms.passes.partition import Partitioner
from dcbms.stats.block import Block
from dcbms.stats.centring import Centring
from dcbms.stats.screen.rule import Screen
from dcbms.terms.design import Design


@dataclass(frozen=True)
class ScanPlan:
    """All that a task needs to turn rows into numbers, screen them and deal them to subsets."""

    design: Design
    partitioner: Partitioner
    screen: Screen
    centring: Centring
    line: Floats | None = None  # (scanned columns + 1,): the point that a family is expanded at

    def working(self, block: Block) -> Block:
        """The rows as a weighted linear fit takes them. In a family, the target is overwritten."""
        if self.design.family is None or self.line is None:
            return block
        return self.design.family.working(block, self.line, self.centring.origin[-1])

    @property
    def table_columns(self) -> list[str]:
        split = [self.partitioner.column] if self.partitioner.column else []
        return list(dict.fromkeys(self.design.scan_columns + split))
