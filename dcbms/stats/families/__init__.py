"""The distributions that a target can have, and what a fit needs of each.

Code outside this package never asks which family it has. It calls the family's methods, or reads a
property of the distribution, such as whether its likelihood is `quadratic`.
"""

from dataclasses import replace

from dcbms.errors import DcbmsError
from dcbms.stats.families.base import Family
from dcbms.stats.families.binomial import Binomial
from dcbms.stats.families.gamma import Gamma
from dcbms.stats.families.gaussian import Gaussian
from dcbms.stats.families.negative_binomial import NegativeBinomial
from dcbms.stats.families.poisson import Poisson
from dcbms.stats.families.tweedie import Tweedie

__all__ = ["FAMILIES", "LINEAR", "Family", "choose_family", "family_named", "is_automatic"]

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (Gaussian(), Binomial(), Poisson(), NegativeBinomial(), Gamma(), Tweedie())
}
"""Every family, by the name that the setting `family` and a stored fit give it."""


LINEAR = Gaussian()
"""The family as which the screens of formats 1 and 2 judge every target."""


def family_named(name: str) -> Family:
    """Return the family with this name, or say which names there are."""
    if name not in FAMILIES:
        *others, last = FAMILIES
        raise DcbmsError(f"`family` must be {', '.join(others)} or {last}.")
    return FAMILIES[name]


def is_automatic(setting: str) -> bool:
    """Whether this value of the setting `family` leaves the choice to the target's type."""
    return setting == "auto"


def choose_family(setting: str, tweedie_power: float, *, text_target: bool) -> Family:
    """Return the family that the settings name. `auto` takes text as yes or no."""
    if is_automatic(setting):
        return Binomial() if text_target else Gaussian()
    family = family_named(setting)
    return replace(family, power=tweedie_power) if isinstance(family, Tweedie) else family
