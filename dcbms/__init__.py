"""Robust Bayesian model selection for very large regressions.

The names below load on first use, so that executors, which import only the scan and the
statistics, need none of the driver's libraries.
"""

from typing import TYPE_CHECKING, Any

from dcbms.errors import DcbmsError

if TYPE_CHECKING:
    from dcbms.api import Fit, fit, load

__version__ = "0.2.0"
__all__ = ["DcbmsError", "Fit", "fit", "load"]


def __getattr__(name: str) -> Any:
    if name in __all__:
        from dcbms import api

        return getattr(api, name)
    raise AttributeError(f"module 'dcbms' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
