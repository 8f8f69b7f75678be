"""The stored terms."""

from typing import Self

from dcbms.store.schema.base import Stored
from dcbms.terms.design import Design, Term
from dcbms.terms.variable import Variable


class StoredVariable(Stored):
    name: str
    column: str
    element: tuple[int, int] | None
    levels: tuple[str, ...] | None
    pooled: bool
    baseline: str | None

    @classmethod
    def of(cls, variable: Variable) -> Self:
        return cls(
            name=variable.name,
            column=variable.column,
            element=variable.element,
            levels=variable.levels,
            pooled=variable.pooled,
            baseline=variable.baseline,
        )

    def restore(self) -> Variable:
        return Variable(
            self.name, self.column, self.element, self.levels, self.pooled, self.baseline
        )


class StoredDesign(Stored):
    target: StoredVariable
    weights: StoredVariable | None
    terms: list[list[StoredVariable]]
    excluded: tuple[str, ...]

    @classmethod
    def of(cls, design: Design) -> Self:
        return cls(
            target=StoredVariable.of(design.target),
            weights=StoredVariable.of(design.weights) if design.weights else None,
            terms=[list(map(StoredVariable.of, term.variables)) for term in design.scanned],
            excluded=design.excluded,
        )

    def restore(self) -> Design:
        terms = tuple(Term(tuple(each.restore() for each in term)) for term in self.terms)
        weights = self.weights.restore() if self.weights else None
        return Design(self.target.restore(), terms, weights, self.excluded)
