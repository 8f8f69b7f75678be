"""The stored terms."""

from typing import Literal, Self

from pydantic import field_validator
from pydantic_core import PydanticKnownError

from dcbms.stats.families.base import FAMILIES
from dcbms.store.schema.base import Stored
from dcbms.terms.curves import Curve
from dcbms.terms.design import Design, Term
from dcbms.terms.functions import FUNCTIONS
from dcbms.terms.variable import Variable


class StoredCurve(Stored):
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

    @field_validator("function")
    @classmethod
    def _known(cls, function: str | None) -> str | None:
        if function not in (None, *FUNCTIONS):
            raise PydanticKnownError("literal_error", {"expected": ", ".join(FUNCTIONS)})
        return function

    @classmethod
    def of(cls, variable: Variable) -> Self:
        return cls(
            name=variable.name,
            column=variable.column,
            element=variable.element,
            levels=variable.levels,
            pooled=variable.pooled,
            baseline=variable.baseline,
            kind=variable.kind,
            flagged=variable.flagged,
            fill=variable.fill,
            function=variable.function,
            time_zone=variable.time_zone,
            curve=StoredCurve.of(variable.curve) if variable.curve else None,
            outcomes=variable.outcomes,
        )

    def restore(self) -> Variable:
        return Variable(
            self.name,
            self.column,
            self.element,
            self.levels,
            self.pooled,
            self.baseline,
            self.kind,
            self.flagged,
            self.fill,
            self.function,
            self.time_zone,
            self.curve.restore() if self.curve else None,
            self.outcomes,
        )


class StoredDesign(Stored):
    target: StoredVariable
    weights: StoredVariable | None
    terms: list[list[StoredVariable]]
    excluded: tuple[str, ...]
    clusters: tuple[str, ...] = ()
    fills_gaps: bool = False
    family: str | None = None
    size: StoredVariable | None = None

    @classmethod
    def of(cls, design: Design) -> Self:
        return cls(
            target=StoredVariable.of(design.target),
            weights=StoredVariable.of(design.weights) if design.weights else None,
            terms=[list(map(StoredVariable.of, term.variables)) for term in design.scanned],
            excluded=design.excluded,
            clusters=design.clusters,
            fills_gaps=design.fills_gaps,
            family=design.family.name if design.family else None,
            size=StoredVariable.of(design.size) if design.size else None,
        )

    def restore(self) -> Design:
        terms = tuple(Term(tuple(each.restore() for each in term)) for term in self.terms)
        weights = self.weights.restore() if self.weights else None
        return Design(
            self.target.restore(),
            terms,
            weights,
            self.excluded,
            self.clusters,
            self.fills_gaps,
            FAMILIES[self.family] if self.family else None,
            self.size.restore() if self.size else None,
        )
