"""Column names in the settings, spelled as the table spells them."""

from collections.abc import Iterable, Mapping
from typing import Any

from dcbms.io.source import speller
from dcbms.result.fit_result import FitResult
from dcbms.settings import Settings
from dcbms.terms.functions import FUNCTIONS, Call

_NAMING_COLUMNS = (
    *("target", "weights", "split_by", "cluster_by", "trials", "exposure"),
    *("features", "exclude", "categorical", "always"),
    *("baseline", "beta0", "sigma0"),
)


def spelled_as(columns: Iterable[str], settings: Settings) -> Settings:
    """With names in the table's case, and derived terms in one spelling."""
    known = set(columns)
    column = speller(known)

    def factor(name: str) -> str:
        call = None if column(name) in known else Call.parse(name)
        if call and call.function.lower() in FUNCTIONS:
            return str(Call(call.function.lower(), factor(call.argument), call.size))
        return column(name)

    def spelled(value: object) -> object:
        if isinstance(value, tuple):
            return tuple(map(spelled, value))
        if isinstance(value, dict):
            return {spelled(name): each for name, each in value.items()}
        if not isinstance(value, str):
            return value
        return column(value) if column(value) in known else ":".join(map(factor, value.split(":")))

    return settings.model_copy(
        update={name: spelled(getattr(settings, name)) for name in _NAMING_COLUMNS}
    )


def changed_settings(record: FitResult, changes: Mapping[str, Any]) -> Settings:
    """A stored fit knows the columns that it scanned, and those that its settings name."""
    old = record.settings
    named = [*old.exclude, *old.categorical, *(old.features or ())]
    return spelled_as([*record.statistics.plan.table_columns, *named], old.changed(changes))
