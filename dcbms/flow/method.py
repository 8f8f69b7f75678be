"""From settings and a design to the Method that the statistics run."""

from collections.abc import Iterable, Iterator

import numpy as np

from dcbms.errors import DcbmsError, nearest
from dcbms.inference.arrays import Floats
from dcbms.inference.chains import Effort
from dcbms.inference.evidence import ConjugatePrior
from dcbms.inference.method import Method
from dcbms.inference.space import ModelSpace
from dcbms.inference.spike_slab import SlabPrior
from dcbms.settings import Settings
from dcbms.table.design import Design, Term


def make_method(design: Design, settings: Settings) -> Method:
    s = settings
    prior: str | ConjugatePrior | SlabPrior = s.prior
    if s.method == "spike-slab":
        prior = SlabPrior(s.a, s.b, s.a_tau, s.b_tau, s.nu0)
    elif s.prior == "conjugate":
        beta0 = _by_column(design, "beta0", s.beta0, 0.0)
        prior = ConjugatePrior(beta0, _by_column(design, "sigma0", s.sigma0, np.nan), s.a, s.b)
    effort = Effort(s.chains, s.warmup, s.draws)
    return Method(
        _space(design, s),
        s.method,
        prior,
        s.combine,
        s.metric,
        s.power_selection,
        s.search,
        effort,
        s.seed,
    )


def terms_named(terms: Iterable[Term], names: Iterable[str], setting: str) -> Iterator[Term]:
    """The terms that these names stand for: a term either way round, or a vector's elements."""
    known: dict[str, list[Term]] = {}
    for term in terms:
        aliases = {term.name, ":".join(v.name for v in reversed(term.variables))}
        for alias in aliases | ({term.variables[0].column} if len(term.variables) == 1 else set()):
            known.setdefault(alias, []).append(term)
    for name in names:
        if name not in known:
            hint = " A new interaction needs a new fit." if ":" in name else nearest(name, known)
            raise DcbmsError(f"`{setting}` names {name!r}, which is not a term of the fit.{hint}")
        yield from known[name]


def _space(design: Design, settings: Settings) -> ModelSpace:
    place = {term.name: index for index, term in enumerate(design.terms)}
    always = np.zeros(len(place), bool)
    for term in terms_named(design.terms, settings.always, "always"):
        always[[place[term.name], *(place[parent.name] for parent in term.variables)]] = True
    links = [
        (place[t.name], place[v.name])
        for t in design.terms
        if len(t.variables) > 1
        for v in t.variables
    ]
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


def _by_column(
    design: Design, setting: str, given: float | dict[str, float] | None, default: float
) -> Floats:
    """A name stands for one column, or for all columns of a term."""
    values = np.full(len(design.term_of), given if isinstance(given, float) else default)
    columns, terms = (
        np.array(design.model_names),
        np.array([t.name for t in design.terms])[design.term_of],
    )
    for name, value in given.items() if isinstance(given, dict) else ():
        if name not in design.scanned_names and name not in design.starts:
            raise DcbmsError(
                f"`{setting}` names {name!r}, which is not a column of the"
                f" fit.{nearest(name, columns.tolist())}"
            )
        values[(columns == name) | (terms == name)] = value
    return values
