"""From settings and a design to the Method that the statistics run."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dcbms.arrays import Floats
from dcbms.errors import DcbmsError
from dcbms.settings import Settings
from dcbms.stats.regression import Regression
from dcbms.stats.select.chains import SamplerOptions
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
from dcbms.terms.design import Design
from dcbms.text import nearest
from dcbms.workflow.plan.model_space import model_space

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
        "sampler_options": SamplerOptions(s.chains, s.warmup, s.draws),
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


def _space(design: Design, settings: Settings) -> ModelSpace:
    """Of terms that are as good as each other, the shortest name is chosen, wherever it stands."""
    names = [(len(term.name), term.name) for term in design.terms]
    order = sorted(range(len(names)), key=names.__getitem__)
    return replace(model_space(design, settings), precedence=tuple(np.argsort(order).tolist()))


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
