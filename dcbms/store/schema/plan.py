"""The stored parts of a `ScanPlan`: its design, its screen and its subsets."""

from collections.abc import Collection
from dataclasses import asdict, replace
from typing import Any, Literal, Self

import numpy as np
import pyarrow as pa
from pydantic import (
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)
from pydantic_core import PydanticKnownError

from dcbms.passes.partition import Partitioner
from dcbms.stats.block import LinearPredictor
from dcbms.stats.families import FAMILIES, LINEAR, Family
from dcbms.stats.families.dispersion import NominalDispersion
from dcbms.stats.screen.rule import NoiseGrowth, Screen, ValueGroup
from dcbms.store.schema import Stored, require_lengths
from dcbms.terms.bases import Binary, Categorical, Nonlinear, Numeric, Variable
from dcbms.terms.curves import Curve
from dcbms.terms.design import Design, Term
from dcbms.terms.factors import Factor, LevelList
from dcbms.terms.functions import FUNCTIONS


def _require_choice(value: str, choices: Collection[str]) -> str:
    """Fail as a `Literal` field would, which the reader takes for the sign of a newer dcbms."""
    if value not in choices:
        raise PydanticKnownError("literal_error", {"expected": ", ".join(choices)})
    return value


class StoredCurve(Stored):
    """A `Curve`."""

    kind: Literal["poly", "spline"]
    size: int
    knots: tuple[float, ...]
    mixing: tuple[tuple[float, ...], ...]

    @classmethod
    def of(cls, curve: Curve) -> Self:
        return cls(kind=curve.kind, size=curve.size, knots=curve.knots, mixing=curve.mixing)

    def restore(self) -> Curve:
        return Curve(self.kind, self.size, self.knots, self.mixing)


class StoredVariable(Stored):
    """Any variable. Without `levels`, `listed_as`, a `curve` or `outcomes`, it is a number."""

    name: str
    column: str
    element: tuple[int, int] | None
    levels: tuple[str, ...] | None
    pooled: bool
    baseline: str | None
    kind: Literal["text", "time", "duration", "number"] | None = None
    flagged: bool = False
    fill: float = 0.0
    function: str | None = None
    time_zone: str = "UTC"
    curve: StoredCurve | None = None
    outcomes: tuple[str, str] | None = None
    argument: str | None = None  # the name of the variable that a curve is of
    by_level: Literal["shrunken", "absorbed"] | None = None
    listed_as: Literal["text", "integers"] | None = None  # a factor's levels, in `levels.parquet`

    @field_validator("function")
    @classmethod
    def _known(cls, function: str | None) -> str | None:
        return None if function is None else _require_choice(function, FUNCTIONS)

    @classmethod
    def of(cls, variable: Variable) -> Self:
        base = variable.base
        fields: dict[str, Any] = {"levels": None, "pooled": False, "baseline": None}
        if isinstance(base, Categorical):
            fields = {"levels": base.levels, "pooled": base.pooled, "baseline": base.baseline}
        if base.by_level:
            fields["by_level"] = "absorbed" if Term((base,)).absorbed else "shrunken"
        if isinstance(base, Factor):
            fields["listed_as"] = "text" if base.levels.is_text else "integers"
        if isinstance(base, Numeric):
            fields["fill"] = base.fill
        if isinstance(base, Binary):
            fields["outcomes"] = base.outcomes
        if isinstance(variable, Nonlinear):
            fields |= {"curve": StoredCurve.of(variable.curve), "argument": base.name}
        return cls(
            name=variable.name,
            column=variable.column,
            element=variable.element,
            kind=variable.kind,
            flagged=variable.missing_indicator,
            function=variable.function,
            time_zone=variable.time_zone,
            **fields,
        )

    def restore(self) -> Variable:
        common: dict[str, Any] = {
            "column": self.column,
            "element": self.element,
            "kind": self.kind,
            "function": self.function,
            "time_zone": self.time_zone,
            "missing_indicator": self.flagged,
        }
        if self.listed_as:
            levels = LevelList(
                pa.array([], pa.string() if self.listed_as == "text" else pa.int64())
            )
            return Factor(self.name, levels=levels, absorbed=self.by_level == "absorbed", **common)
        if self.levels is not None:
            return Categorical(
                self.name,
                levels=self.levels,
                pooled=self.pooled,
                baseline=self.baseline,
                shrunken=bool(self.by_level),
                **common,
            )
        if self.outcomes:
            return Binary(self.name, outcomes=self.outcomes, **common)
        number = Numeric(self.argument or self.name, fill=self.fill, **common)
        return Nonlinear.of(number, self.name, self.curve.restore()) if self.curve else number


class StoredDesign(Stored):
    """A `Design`."""

    family: str
    target: StoredVariable
    weights: StoredVariable | None
    terms: list[list[StoredVariable]]
    excluded: tuple[str, ...]
    clusters: tuple[str, ...] = ()
    fills_gaps: bool = False
    averages_gaps: bool = False
    size: StoredVariable | None = None
    offset: StoredVariable | None = None
    usual_exposure: PositiveFloat | None = None
    family_parameters: dict[str, NonNegativeFloat] = Field(default_factory=dict)
    counted: bool = True
    effective_weight: PositiveFloat | None = None  # 1 for a yes-or-no target that has none

    @field_validator("family")
    @classmethod
    def _known(cls, family: str) -> str:
        return _require_choice(family, FAMILIES)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.family_parameters.keys() != FAMILIES[self.family].parameters.keys():
            raise ValueError("the family has other parameters")
        return self

    @classmethod
    def of(cls, design: Design) -> Self:
        return cls(
            family=design.family.name,
            target=StoredVariable.of(design.target),
            weights=StoredVariable.of(design.weights) if design.weights else None,
            terms=[list(map(StoredVariable.of, term.variables)) for term in design.scanned],
            excluded=design.excluded,
            clusters=design.clusters,
            fills_gaps=design.fills_missing,
            averages_gaps=design.averages_missing,
            size=StoredVariable.of(design.size) if design.size else None,
            offset=StoredVariable.of(design.offset) if design.offset else None,
            usual_exposure=design.usual_exposure,
            family_parameters=design.family.parameters,
            counted=design.nominal_dispersion.counted,
            effective_weight=design.nominal_dispersion.effective_weight,
        )

    def restore(self) -> Design:
        family = replace(FAMILIES[self.family], **self.family_parameters)
        counted = self.counted and not family.estimates_dispersion
        effective_weight = self.effective_weight or (1.0 if self.target.outcomes else None)
        return Design(
            family=family,
            target=self.target.restore(),
            scanned=tuple(Term(tuple(each.restore() for each in term)) for term in self.terms),
            excluded=self.excluded,
            weights=self.weights.restore() if self.weights else None,
            size=self.size.restore() if self.size else None,
            offset=self.offset.restore() if self.offset else None,
            usual_exposure=self.usual_exposure,
            nominal_dispersion=NominalDispersion(counted, effective_weight),
            clusters=self.clusters,
            fills_missing=self.fills_gaps,
            averages_missing=self.averages_gaps,
        )


class StoredValueGroup(Stored):
    """A `ValueGroup` of the screen."""

    column: int
    value: float
    scale: float


class StoredGrowth(Stored):
    """The `NoiseGrowth` of the screen."""

    rate: float = 0.0
    usual: float = 0.0
    floor: float = 0.0
    side: int = 1


class StoredScreen(Stored):
    """A `Screen`."""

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
    by_family: bool = False  # if not, it judges the target of any family as a linear fit's
    growth: StoredGrowth = StoredGrowth()
    vouches: bool = False
    unscreened: list[float] | None = None
    spared_levels: dict[str, list[int]] = Field(default_factory=dict)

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
            offset=screen.predictor.intercept,
            slopes=screen.predictor.coef.tolist(),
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
            by_family=not screen.family.quadratic,
            growth=StoredGrowth(**asdict(screen.growth)),
            vouches=screen.vouches,
            spared_levels={name: own.tolist() for name, own in screen.spared.items()},
            unscreened=screen.unscreened.vector.tolist() if screen.unscreened else None,
        )

    def restore(self, family: Family) -> Screen:
        unscreened = np.array(self.unscreened or [])
        return Screen(
            family=family if self.by_family else LINEAR,
            predictor=LinearPredictor(np.array(self.slopes), self.offset),
            growth=NoiseGrowth(**self.growth.model_dump()),
            vouches=self.vouches,
            spared={name: np.array(own) for name, own in self.spared_levels.items()},
            unscreened=LinearPredictor.from_vector(unscreened) if self.unscreened else None,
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


class StoredSubsets(Stored):
    """A `Partitioner`."""

    count: PositiveInt
    seed: int
    column: str | None
    by_file: bool
    groups: tuple[str, ...]
    subset_of_group: tuple[int, ...]
    changes: tuple[int, ...] = ()
    run_length: PositiveInt = 1

    @classmethod
    def of(cls, partitioner: Partitioner) -> Self:
        return cls(
            count=partitioner.subsets,
            seed=partitioner.seed,
            column=partitioner.column,
            by_file=partitioner.by_file,
            groups=partitioner.groups,
            subset_of_group=partitioner.subset_of_group,
            changes=partitioner.changes,
            run_length=partitioner.run_length,
        )

    def restore(self) -> Partitioner:
        return Partitioner(
            self.count,
            self.seed,
            self.column,
            self.by_file,
            self.groups,
            self.subset_of_group,
            self.changes,
            self.run_length,
        )
