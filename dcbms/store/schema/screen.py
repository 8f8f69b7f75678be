"""The stored row screen."""

from typing import Self

import numpy as np
from pydantic import model_validator

from dcbms.stats.screen.rule import Screen, ValueGroup
from dcbms.store.schema.base import Stored, require_lengths


class StoredValueGroup(Stored):
    column: int
    value: float
    scale: float


class StoredScreen(Stored):
    offset: float
    slopes: list[float]
    scale: float
    cutoff: float
    lowest_cutoff: float
    low: list[float]
    high: list[float]
    flags: list[int]
    group_scale: list[float]
    common_target: float
    value_groups: tuple[StoredValueGroup, ...] = ()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        require_lengths("the group scales", len(self.slopes), self.group_scale)
        require_lengths("the upper bounds", len(self.low), self.high)
        if any(not 0 <= group.column < len(self.low) for group in self.value_groups):
            raise ValueError("a value group names a column that the screen does not have")
        return self

    @classmethod
    def of(cls, screen: Screen) -> Self:
        return cls(
            offset=screen.intercept,
            slopes=screen.slopes.tolist(),
            scale=screen.scale,
            cutoff=screen.cutoff,
            lowest_cutoff=screen.lowest_cutoff,
            low=screen.low.tolist(),
            high=screen.high.tolist(),
            flags=screen.sparse_columns.tolist(),
            group_scale=screen.group_scale.tolist(),
            common_target=screen.common,
            value_groups=tuple(
                StoredValueGroup(column=group.column, value=group.value, scale=group.scale)
                for group in screen.value_groups
            ),
        )

    def restore(self) -> Screen:
        return Screen(
            intercept=self.offset,
            slopes=np.array(self.slopes),
            scale=self.scale,
            cutoff=self.cutoff,
            lowest_cutoff=self.lowest_cutoff,
            low=np.array(self.low),
            high=np.array(self.high),
            sparse_columns=np.array(self.flags, int),
            group_scale=np.array(self.group_scale),
            common=self.common_target,
            value_groups=tuple(
                ValueGroup(group.column, group.value, group.scale) for group in self.value_groups
            ),
        )
