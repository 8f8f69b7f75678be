"""From settings and a design to the Method that the statistics run."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from dcbms.arrays import Floats
from dcbms.errors import DcbmsError, nearest
from dcbms.settings import Settings
from dcbms.stats.regression import Regression
from dcbms.stats.select.chains import Effort
from dcbms.stats.select.close_fit import CloseFitPrior
from dcbms.stats.select.evidence import (
    Conjugate,
    ConjugatePrior,
    Criterion,
    Evidence,
    GMixture,
    GPrior,
)
from dcbms.stats.select.method import ClosedForm, Combination, Method, SpikeAndSlab
from dcbms.stats.select.spike_slab import SlabPrior
from dcbms.stats.space import ModelSpace
from dcbms.terms.design import Design, Term

_RULES = {
    **dict.fromkeys(["bma", "spike-slab"], "average"),
    "mpm": "median",
    **dict.fromkeys(["hpm", "aic", "bic"], "best"),
}


def make_method(design: Design, settings: Settings) -> Method:
    """The method that the settings name, over the design's candidate terms."""
    s = settings
    common: dict[str, Any] = {
        "space": _space(design, s),
        "rule": _RULES[s.method],
        "combination": Combination(s.combine, s.metric, s.power_selection),
        "effort": Effort(s.chains, s.warmup, s.draws),
        "seed": s.seed,
    }
    if s.method == "spike-slab":
        return SpikeAndSlab(prior=SlabPrior(s.a, s.b, s.a_tau, s.b_tau, s.nu0), **common)
    return ClosedForm(evidence=_evidence(design, s), always_sample=s.search == "sample", **common)


def _evidence(design: Design, s: Settings) -> Callable[[Regression], Evidence]:
    if s.method in ("aic", "bic"):
        return partial(Criterion, name=s.method)
    if s.prior == "conjugate":
        beta0 = _by_column(design, "beta0", s.beta0, 0.0)
        sigma0 = _by_column(design, "sigma0", s.sigma0, np.nan)
        return partial(Conjugate, prior=ConjugatePrior(beta0, sigma0, s.a, s.b))
    if s.prior == "auto" and not s.classical:
        return CloseFitPrior
    return GPrior if s.prior in ("auto", "g") else partial(GMixture, prior=s.prior)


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
    # Of terms that are as good as each other, the shortest name is chosen, wherever it stands.
    by_name = sorted(place, key=lambda name: (len(name), name))
    precedence = tuple(np.argsort([place[name] for name in by_name]).tolist())
    return ModelSpace(
        design.term_of,
        always,
        heredity,
        expected,
        settings.max_terms,
        settings.intercept,
        precedence=precedence,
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
