"""Terms, and the design: all that decides how a table's columns become those of X."""

import math
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import permutations, product

import numpy as np

from dcbms.arrays import Floats, Ints
from dcbms.errors import DcbmsError
from dcbms.stats.column_map import ColumnMap
from dcbms.stats.families import Family
from dcbms.stats.families.dispersion import NominalDispersion
from dcbms.stats.space import ModelSpace
from dcbms.terms.bases import Binary, Categorical, Variable
from dcbms.terms.factors import Factor
from dcbms.text import nearest


@dataclass(frozen=True)
class Term:
    """A variable, or the interaction of several. Its columns enter or leave a model together.

    It has a column for each product of one column from each of its variables.
    """

    variables: tuple[Variable, ...]

    @cached_property
    def name(self) -> str:
        return ":".join(variable.name for variable in self.variables)

    @property
    def key(self) -> tuple[str, ...]:
        """What identifies it, which is the same for `a:b` and `b:a`."""
        return tuple(sorted(variable.name for variable in self.variables))

    @property
    def aliases(self) -> set[str]:
        """The names that stand for it: its variables in any order, or its element's vector."""
        names = {":".join(order) for order in permutations(self.key)}
        first = self.variables[0]
        if self.is_main_effect and first.element and not first.function:
            names.add(first.column)
        return names

    @cached_property
    def categorical(self) -> bool:
        """Whether any of its variables is, so that each row fills only some of its columns."""
        return any(variable.categorical for variable in self.variables)

    @cached_property
    def by_level(self) -> bool:
        """Whether it is shrunken or absorbed: a categorical's effects, or its levels' slopes."""
        return any(variable.by_level for variable in self.variables)

    @property
    def grouping(self) -> Categorical | Factor:
        """The categorical of such a term."""
        return next(each for each in self.variables if isinstance(each, Categorical | Factor))

    @property
    def slope(self) -> Variable | None:
        """The number by which such a term multiplies its categorical, if it does."""
        return next((each for each in self.variables if not each.categorical), None)

    @property
    def absorbed(self) -> bool:
        """Whether it is an absorbed factor. That one's slopes are shrunken all the same."""
        first, *others = self.variables
        return isinstance(first, Factor) and first.absorbed and not others

    @property
    def nonlinear(self) -> bool:
        """Whether any of its variables is a spline or a polynomial."""
        return any(variable.nonlinear for variable in self.variables)

    @property
    def is_main_effect(self) -> bool:
        """Whether it is one number or one categorical, and neither a curve nor an interaction."""
        return len(self.variables) == 1 and not self.nonlinear

    @property
    def base(self) -> "Term":
        """The same term with each curve replaced by the variable that it is of."""
        return Term(tuple(variable.base for variable in self.variables))

    @property
    def base_variables(self) -> list[Variable]:
        """The variables of that term, each once."""
        return list({variable.name: variable for variable in self.base.variables}.values())

    @cached_property
    def width(self) -> int:
        """The number of its scanned columns, which counts the baselines."""
        return math.prod(len(variable.column_names) for variable in self.variables)

    def ancestors(self) -> list["Term"]:
        """List the terms that a model must have before it may have this one, the simplest first.

        Those are the products in which variables are left out, or curves are straightened.
        """
        choices = []
        for variable in reversed(self.variables):  # so that the first variable changes fastest
            straightened = [(variable.base,)] if variable.nonlinear else []
            choices.append([(), *straightened, (variable,)])
        terms = [Term(sum(reversed(chosen), ())) for chosen in product(*choices)]
        ancestors = terms[1:-1]  # the first is empty, and the last is this term
        return sorted(ancestors, key=lambda term: len(term.variables))

    def lineage(self) -> list["Term"]:
        """List its ancestors, and then itself."""
        return [*self.ancestors(), self]

    def cells(self) -> Iterator[tuple[int, ...]]:
        """Yield, for each of its columns, the place of each factor among its variable's columns.

        The categoricals' places change fastest, so that each row fills one of adjacent columns.
        """
        order = sorted(range(len(self.variables)), key=lambda i: self.variables[i].categorical)
        for places in product(*(range(len(self.variables[i].column_names)) for i in order)):
            yield tuple(place for _, place in sorted(zip(order, places, strict=True)))

    def products(self, bases: Mapping[str, Floats]) -> Floats:
        """Return its scanned columns (columns, points), given those of each variable by name."""
        own = [bases[variable.name] for variable in self.variables]
        return np.array(
            [
                reduce(np.multiply, (basis[place] for basis, place in zip(own, cell, strict=True)))
                for cell in self.cells()
            ]
        )

    def column_names(self) -> Iterator[str]:
        """Yield the name of each of its scanned columns."""
        names = [variable.column_names for variable in self.variables]
        for cell in self.cells():
            yield ":".join(own[place] for own, place in zip(names, cell, strict=True))

    def model_columns(self) -> Iterator[int]:
        """Yield the places of its columns that involve no baseline level."""
        if self.by_level:
            return
        baselines = [variable.baseline_column for variable in self.variables]
        for index, cell in enumerate(self.cells()):
            if all(place != baseline for place, baseline in zip(cell, baselines, strict=True)):
                yield index


@dataclass(frozen=True, kw_only=True)
class Design:
    """The target, its family and the terms.

    X has two layouts. The scanned columns have one for every level, so that a refit can change a
    baseline without the rows, and the terms without a categorical come first. The model's columns
    are those of the candidates, in their order, and without the baselines.
    """

    family: Family
    target: Variable
    scanned: tuple[Term, ...]
    excluded: tuple[str, ...] = ()  # scanned terms that a refit has set aside
    weights: Variable | None = None
    size: Variable | None = None  # a binomial target's trials, or the exposure under a log link
    offset: Variable | None = None
    usual_exposure: float | None = None  # only for the screen of a fit that began in format 2
    nominal_dispersion: NominalDispersion = field(default_factory=NominalDispersion)
    clusters: tuple[str, ...] = ()  # the columns of `cluster_by`, in which a null drops a row
    fills_missing: bool = False  # whether a feature with missing values gets an indicator
    averages_missing: bool = False  # whether rows with gaps are dropped, and yet are predicted

    @cached_property
    def terms(self) -> list[Term]:
        """The candidates."""
        return [term for term in self.scanned if term.name not in self.excluded]

    @cached_property
    def variables(self) -> list[Variable]:
        """The variables of the scanned terms, each once."""
        by_name = {variable.name: variable for term in self.scanned for variable in term.variables}
        return list(by_name.values())

    @cached_property
    def level_terms(self) -> list[Term]:
        """The candidates that are shrunken or absorbed."""
        return [term for term in self.terms if term.by_level]

    @cached_property
    def factors(self) -> list[Factor]:
        """The variables that have no columns."""
        return [variable for variable in self.variables if isinstance(variable, Factor)]

    @cached_property
    def summed_levels(self) -> dict[str, int]:
        """The number of levels of each scanned term with a factor, by its name."""
        return {
            term.name: variable.size
            for term in self.scanned
            for variable in term.variables
            if isinstance(variable, Factor)
        }

    @property
    def roles(self) -> list[Variable]:
        """The variables that are not features: the target, and any weights, size and offset."""
        return [each for each in (self.target, self.weights, self.size, self.offset) if each]

    @property
    def event(self) -> str | None:
        """The label that counts as 1, if the target is yes or no."""
        return self.target.outcomes[1] if isinstance(self.target, Binary) else None

    @property
    def multiplicative(self) -> bool:
        """Whether a prediction is an exponential of eta, by the link or by a logged target."""
        return self.family.link.multiplicative or self.target.function is not None

    def with_variables(self, variables: Iterable[Variable]) -> "Design":
        """Replace each variable by the one of these with its name. Terms that lack one go."""
        by_name = {variable.name: variable for variable in variables}
        terms = [
            Term(tuple(by_name[variable.name] for variable in term.variables))
            for term in self.scanned
            if all(variable.name in by_name for variable in term.variables)
        ]
        return replace(self, scanned=tuple(terms))

    def with_changed(self, variables: Iterable[Variable]) -> "Design":
        """Replace just the variables that have the names of these."""
        by_name = {variable.name: variable for variable in variables}
        terms = (
            Term(tuple(by_name.get(each.name, each) for each in term.variables))
            for term in self.scanned
        )
        return replace(self, scanned=tuple(terms)) if by_name else self

    def with_shrunken(self, names: Collection[str]) -> "Design":
        """Shrink just these of the categoricals that have columns."""
        changed = [
            replace(each, shrunken=not each.shrunken)
            for each in self.variables
            if isinstance(each, Categorical) and each.shrunken != (each.name in names)
        ]
        return self.with_changed(changed)

    def without_curves(self) -> "Design":
        """Leave out every term that has a spline or a polynomial."""
        return self.with_variables(each for each in self.variables if not each.nonlinear)

    # The table's columns

    @cached_property
    def table_columns(self) -> list[str]:
        """The table's columns that the variables come from."""
        return list(dict.fromkeys(variable.column for variable in (*self.variables, *self.roles)))

    @property
    def label_columns(self) -> frozenset[str]:
        """The table's columns whose values are only ever labels, and can be read as text."""
        variables = (*self.variables, *self.roles)
        numeric = {variable.column for variable in variables if not variable.labelled}
        return frozenset(self.table_columns) - numeric

    @property
    def scan_columns(self) -> list[str]:
        """The table's columns that encoding reads."""
        return list(dict.fromkeys([*self.table_columns, *self.clusters]))

    # The scanned columns

    @cached_property
    def scan_order(self) -> list[Term]:
        """The scanned terms, in the order of their columns."""
        return sorted(self.scanned, key=lambda term: term.categorical)

    @cached_property
    def scanned_names(self) -> list[str]:
        """The name of each scanned column."""
        return [name for term in self.scan_order for name in term.column_names()]

    @property
    def width(self) -> int:
        """The number of scanned columns."""
        return sum(term.width for term in self.scanned)

    @cached_property
    def filled(self) -> int:
        """The number of scanned columns that one row can fill, which is one for a categorical."""
        return sum(
            math.prod(len(each.column_names) for each in term.variables if not each.categorical)
            for term in self.scanned
            if term.width
        )

    @cached_property
    def starts(self) -> dict[str, int]:
        """Each term's first scanned column, by its name."""
        starts, start = {}, 0
        for term in self.scan_order:
            starts[term.name] = start
            start += term.width
        return starts

    def span(self, term: Term) -> slice:
        """Return a term's scanned columns."""
        return slice(self.starts[term.name], self.starts[term.name] + term.width)

    def map_onto(self, wider: "Design") -> ColumnMap:
        """Find the scanned columns among those of a design with more levels or indicators."""
        place_of = {key: place for place, key in enumerate(wider._column_keys())}
        return ColumnMap(np.array([place_of[key] for key in self._column_keys()], int), wider.width)

    def level_places(self, wider: "Design") -> dict[str, ColumnMap]:
        """Find each summed term's levels in such a design. A level for nulls comes before them."""
        old, new = ({term.name: term for term in each.scanned} for each in (self, wider))
        places = {}
        for name, size in self.summed_levels.items():
            first = new[name].grouping.missing_indicator - old[name].grouping.missing_indicator
            places[name] = ColumnMap(first + np.arange(size), wider.summed_levels[name])
        return places

    def _column_keys(self) -> Iterator[tuple[Hashable, ...]]:
        for term in self.scan_order:
            keys = [variable.column_keys for variable in term.variables]
            for cell in term.cells():
                yield term.name, *(own[place] for own, place in zip(keys, cell, strict=True))

    # The model's columns

    @cached_property
    def _model_columns_by_term(self) -> list[list[int]]:
        return [
            [self.starts[term.name] + place for place in term.model_columns()]
            for term in self.terms
        ]

    @property
    def model_columns(self) -> Ints:
        """The places of the model's columns among the scanned ones."""
        return np.array([column for own in self._model_columns_by_term for column in own], int)

    @property
    def term_of(self) -> Ints:
        """For each of the model's columns, the place of its term in `terms`."""
        widths = [len(own) for own in self._model_columns_by_term]
        return np.repeat(np.arange(len(widths)), widths)

    @property
    def model_names(self) -> list[str]:
        """The name of each of the model's columns."""
        return [self.scanned_names[column] for column in self.model_columns]

    def model_space(self, always: Iterable[str], intercept: bool) -> ModelSpace:
        """Describe the models of the candidates that heredity allows, with these terms in all."""
        place = {term.key: index for index, term in enumerate(self.terms)}
        forced = np.zeros(len(self.terms), bool)
        absorbed = [term for term in self.terms if term.absorbed]
        for term in (*terms_named(self.terms, always, "always"), *absorbed):
            forced[[place[needed.key] for needed in term.lineage()]] = True
        links = [
            (place[term.key], place[parent.key])
            for term in self.terms
            for parent in term.ancestors()
        ]
        heredity = np.array(links, int).reshape(-1, 2)
        return ModelSpace(self.term_of, forced, heredity, intercept=intercept)


def terms_named(terms: Iterable[Term], names: Iterable[str], setting: str) -> Iterator[Term]:
    """Yield those of a fit's terms that these names, from this setting, stand for."""
    by_alias: dict[str, list[Term]] = {}
    for term in terms:
        for alias in term.aliases:
            by_alias.setdefault(alias, []).append(term)
    for name in names:
        if name not in by_alias:
            hint = nearest(name, by_alias)
            if ":" in name or "(" in name:
                hint += " A new interaction or derived term needs a new fit."
            raise DcbmsError(f"`{setting}` names {name!r}, which is not a term of the fit.{hint}")
        yield from by_alias[name]
