"""The settings that each command besides `fit` takes, and those that it keeps from the fit."""

from collections.abc import Collection, Mapping
from typing import Any

from dcbms.errors import SettingsError
from dcbms.settings import Settings, group_of, parse_settings, require_known

HOW_TO_READ = tuple(
    name
    for name in Settings.model_fields
    if group_of(name) in ("Input", "Running") and name != "seed"
)
"""The settings that say how to read a table, which `predict` and `update` take too."""

_QUALITY_GATES = tuple(name for name in Settings.model_fields if group_of(name) == "Quality gates")

OF_UPDATE = tuple(
    name for name in Settings.model_fields if name in (*HOW_TO_READ, *_QUALITY_GATES, "rescan")
)
"""The settings that `update` takes."""

OF_EVALUATE = tuple(name for name in OF_UPDATE if name in (*HOW_TO_READ, "max_error_ratio"))
"""The settings that `evaluate` takes."""

_FIXED_BY_THE_SCAN = (
    "target",
    "categorical",
    "shrink",
    "absorb",
    "max_levels",
    "weights",
    "family",
    "positive",
    "trials",
    "exposure",
    "offset",
    "tweedie_power",
    "missing",
    "curves",
    "cluster_by",
    "subsets",
    "split_by",
    "row_screen",
    "rescan",
    "seed",
)

REFITTABLE = tuple(
    name for name in Settings.model_fields if name not in (*HOW_TO_READ, *_FIXED_BY_THE_SCAN)
)
"""The settings that `refit` can change, since the stored moments do not depend on them."""


def for_predicting(fitted: Settings, reading: Mapping[str, Any]) -> Settings:
    """Make the settings that read a table to predict.

    It is another table, so nothing of how the fitted one was read carries over.
    """
    _require_settings_of("predict", HOW_TO_READ, reading)
    return parse_settings({"target": fitted.target, **reading})


def for_evaluating(fitted: Settings, reading: Mapping[str, Any]) -> Settings:
    """Make the settings that read a table to score. Of the fit's, only its gate carries over."""
    _require_settings_of("evaluate", OF_EVALUATE, reading)
    gate = {"max_error_ratio": fitted.max_error_ratio}
    return parse_settings({"target": fitted.target, **gate, **reading})


def _require_settings_of(command: str, taken: Collection[str], names: Collection[str]) -> None:
    for name in names:
        if name in Settings.model_fields and name not in taken:
            raise SettingsError(
                f"`{name}` is a setting of fit, not of {command}, which takes those that say how to"
                " read the table."
            )
    require_known(names, taken, f"a setting of {command}")


def for_updating(fitted: Settings, reading: Mapping[str, Any]) -> Settings:
    """Make the settings of an update.

    It is the same table, so it is read the same way, but where the job runs is decided anew.
    """
    require_known(reading, Settings.model_fields)
    for name in reading:
        if name not in OF_UPDATE:
            raise SettingsError(
                f"An update cannot change `{name}`. Use refit, or fit the table again."
            )
    return fitted.changed({"engine": "auto", "master": None, "reader": "auto", **reading})
