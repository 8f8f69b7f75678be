"""From the settings and a design to a `Method`: which models there are, and how they are scored."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dcbms.arrays import Floats
from dcbms.errors import DcbmsError
from dcbms.limits import LIMITS, require_within
from dcbms.settings import Settings
from dcbms.stats.families.selection import PenalisedLikelihood
from dcbms.stats.regression import Regression
from dcbms.stats.select.chains import SamplerOptions
from dcbms.stats.select.evidence import Conjugate, ConjugatePrior, Criterion, Evidence, GPrior
from dcbms.stats.select.g_priors import CloseFitPrior, GMixture
from dcbms.stats.select.method import ClosedForm, Combination, Method, SpikeAndSlab
from dcbms.stats.select.spike_slab import SlabPrior
from dcbms.stats.space import ModelSpace
from dcbms.terms.design import Design
from dcbms.text import nearest
from dcbms.workflow.plan.target import require_suitable_settings

_RULES = {
    "bma": "average",
    "spike-slab": "average",
    "mpm": "median",
    "smallest": "smallest",
    "hpm": "best",
    "aic": "best",
    "bic": "best",
}


def make_method(design: Design, settings: Settings, dispersion: float = 1.0) -> Method:
    """Make the method that the settings name, over the design's candidates.

    A likelihood that is not quadratic is divided by the `dispersion`.
    """
    require_suitable_settings(design.family, settings)
    require_within(
        settings.chains * max(settings.draws or 0, settings.warmup) * len(design.terms),
        LIMITS.draw_cells,
        "The sampler",
        "values to keep",
        "They are `chains` x the terms x `draws` or `warmup`, so lower one of those.",
    )
    common: dict[str, Any] = {
        "space": _model_space(design, settings),
        "rule": _RULES[settings.method],
        "resolves_twins": settings.method != "mpm" and not settings.classical,
        "combination": Combination(settings.combine, settings.metric, settings.power_selection),
        "sampler_options": SamplerOptions(settings.chains, settings.warmup, settings.draws),
        "seed": settings.seed,
    }
    if settings.method == "spike-slab":
        prior = SlabPrior(settings.a, settings.b, settings.a_tau, settings.b_tau, settings.nu0)
        return SpikeAndSlab(prior=prior, **common)
    evidence = _choose_evidence(design, settings, dispersion)
    return ClosedForm(evidence=evidence, always_sample=settings.search == "sample", **common)


def _choose_evidence(
    design: Design, settings: Settings, dispersion: float
) -> Callable[[Regression], Evidence]:
    if not design.family.quadratic:
        return partial(PenalisedLikelihood, method=settings.method, dispersion=dispersion)
    if settings.method in ("aic", "bic"):
        return partial(Criterion, name=settings.method)
    if settings.prior == "conjugate":
        beta0 = _by_column(design, "beta0", settings.beta0, default=0.0)
        sigma0 = _by_column(design, "sigma0", settings.sigma0, default=np.nan)
        return partial(Conjugate, prior=ConjugatePrior(beta0, sigma0, settings.a, settings.b))
    if settings.prior == "auto" and not settings.classical:
        return CloseFitPrior
    if settings.prior in ("auto", "g"):
        return GPrior
    return partial(GMixture, prior=settings.prior)


def _model_space(design: Design, settings: Settings) -> ModelSpace:
    """Describe the models that `always`, `max_terms`, `model_prior` and heredity allow."""
    terms, space = design.terms, design.model_space(settings.always, settings.intercept)
    by_level = np.array([term.by_level for term in terms])
    if by_level.any():  # they are chosen before any search
        space = space.without(by_level)
    forced, expected = int(space.always.sum()), settings.model_prior
    if settings.max_terms is not None and settings.max_terms < forced:
        raise DcbmsError(
            f"`always` puts {forced} terms in every model, more than `max_terms`"
            f" ({settings.max_terms})."
        )
    if not isinstance(expected, str) and not forced < expected < len(terms):
        raise DcbmsError(
            f"`model_prior` expects {expected:g} terms, but that must lie between the {forced} of "
            f"`always` and the {len(terms)} candidates."
        )

    # Of terms that are as good as each other, the shortest name is chosen, wherever it stands.
    by_name = sorted(range(len(terms)), key=lambda i: (len(terms[i].name), terms[i].name))
    return replace(
        space,
        prior=expected,
        max_terms=settings.max_terms,
        needs_residuals=not design.nominal_dispersion.needs_no_residuals,
        precedence=tuple(np.argsort(by_name).tolist()),
    )


def _by_column(
    design: Design, setting: str, given: float | dict[str, float] | None, default: float
) -> Floats:
    """Spread a hyperparameter over the model's columns. A name is a column's, or a whole term's."""
    if not isinstance(given, dict):
        return np.full(len(design.term_of), default if given is None else given)
    values = np.full(len(design.term_of), default)
    column_names = np.array(design.model_names)
    term_names = np.array([term.name for term in design.terms])[design.term_of]
    for name, value in given.items():
        if name not in design.scanned_names and name not in design.starts:
            raise DcbmsError(
                f"`{setting}` names {name!r}, which is not a column of the"
                f" fit.{nearest(name, design.model_names)}"
            )
        values[(column_names == name) | (term_names == name)] = value
    return values
