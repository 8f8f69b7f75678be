"""Warnings about settings that have no effect, or a bad one."""

from collections.abc import Iterator

from dcbms.errors import Serious
from dcbms.result.inference import Inference
from dcbms.text import listed


def about_settings(outcome: Inference) -> Iterator[str]:
    s = outcome.settings
    if s.combine == "pooled":
        if s.power_selection:
            yield (
                "`power_selection` has no effect with combine='pooled', which raises nothing to a"
                " power."
            )
        if s.metric == "rkhs":
            yield (
                "metric='rkhs' has no effect with combine='pooled', which takes no median of"
                " coefficients."
            )
    elif s.power_selection and s.max_terms is None:
        yield Serious(
            "With `power_selection`, a useless term gains R times its due in a subset's score, so"
            " nearly all are selected. Set `max_terms`, or turn it off."
        )
    if s.prior not in ("auto", "g") and s.method in ("aic", "bic", "spike-slab"):
        yield f"`prior` has no effect with method={s.method!r}."
    hyperparameters = {
        "prior='conjugate'": ("beta0", "sigma0") * (s.prior != "conjugate"),
        "method='spike-slab'": ("a_tau", "b_tau", "nu0") * (s.method != "spike-slab"),
    }
    for needs, names in hyperparameters.items():
        if changed := [n for n in names if getattr(s, n) != type(s).model_fields[n].default]:
            yield f"{listed(changed)} has no effect without {needs}."
