"""The plan that every read of a fit's rows follows."""

from dataclasses import dataclass

from dcbms.passes.dealing import Dealer
from dcbms.stats.centring import Centring
from dcbms.stats.screen.rule import Screen
from dcbms.terms.design import Design


@dataclass(frozen=True)
class ScanPlan:
    """All that a task needs to turn rows into numbers, screen them and deal them to subsets."""

    design: Design
    dealer: Dealer
    screen: Screen
    centring: Centring

    @property
    def table_columns(self) -> list[str]:
        split = [self.dealer.column] if self.dealer.column else []
        return list(dict.fromkeys(self.design.scan_columns + split))
