"""The models that the settings allow, and the terms that their names stand for."""

from collections.abc import Iterable, Iterator
from itertools import permutations

import numpy as np

from dcbms.errors import DcbmsError
from dcbms.settings import Settings
from dcbms.stats.space import ModelSpace
from dcbms.terms.design import Design, Term
from dcbms.text import nearest


def aliases(term: Term) -> set[str]:
    """The names of a term: its variables in any order, or the vector that it is an element of."""
    names = {":".join(order) for order in permutations(term.key)}
    first, *others = term.variables
    plain_element = first.element and not (others or first.function or first.curve)
    return names | {first.column} if plain_element else names


def terms_named(terms: Iterable[Term], names: Iterable[str], setting: str) -> Iterator[Term]:
    """The terms that these names stand for."""
    known: dict[str, list[Term]] = {}
    for term in terms:
        for alias in aliases(term):
            known.setdefault(alias, []).append(term)
    for name in names:
        if name not in known:
            hint = nearest(name, known)
            if ":" in name or "(" in name:
                hint += " A new interaction or derived term needs a new fit."
            raise DcbmsError(f"`{setting}` names {name!r}, which is not a term of the fit.{hint}")
        yield from known[name]


def model_space(design: Design, settings: Settings) -> ModelSpace:
    """The design's candidates, under `always`, `max_terms`, `model_prior` and heredity."""
    place = {term.key: index for index, term in enumerate(design.terms)}
    always = np.zeros(len(place), bool)
    for term in terms_named(design.terms, settings.always, "always"):
        always[[place[each.key] for each in (term, *term.ancestors())]] = True
    links = [(place[t.key], place[parent.key]) for t in design.terms for parent in t.ancestors()]
    forced, expected = int(always.sum()), settings.model_prior
    if settings.max_terms is not None and settings.max_terms < forced:
        raise DcbmsError(
            f"`always` puts {forced} terms in every model, more than `max_terms`"
            f" ({settings.max_terms})."
        )
    if not isinstance(expected, str) and not forced < expected < len(place):
        raise DcbmsError(
            f"`model_prior` expects {expected:g} terms, but that must lie between the {forced} of "
            f"`always` and the {len(place)} candidates."
        )
    heredity = np.array(links, int).reshape(-1, 2)
    return ModelSpace(
        design.term_of, always, heredity, expected, settings.max_terms, settings.intercept
    )
