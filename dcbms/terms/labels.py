"""The one rule, for every reader, that turns the values of a categorical into labels."""

import unicodedata
from collections.abc import Callable, Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from dcbms.arrays import Ints
from dcbms.io.arrow_types import is_time, numbers, plain
from dcbms.limits import LIMITS

_LARGEST_REMEMBERED = 2**20  # bytes, at which Parquet's writers give up a dictionary
_NO_AND_YES = dict.fromkeys(("no", "n", "false", "f"), "0") | dict.fromkeys(
    ("yes", "y", "true", "t"), "1"
)


def labels(values: pa.Array) -> tuple[Ints, pa.Array]:
    """Return each row's code, and the labels that the codes index. A missing value's is null.

    3, 3.0 and "3" are one level, so that a column may change type between files.
    """
    codes, distinct = distinct_values(values)
    return codes, labels_of(distinct)


def distinct_values(values: pa.Array) -> tuple[Ints, pa.Array]:
    """Return each row's code, and the values that the codes index. A null's is one past the end."""
    if types.is_null(values.type):
        values = values.cast(pa.string())
    elif types.is_float16(values.type):
        values = pa.array(numbers(values))
    if not types.is_dictionary(values.type):
        values = values.dictionary_encode()
    distinct, codes = values.dictionary, values.indices
    if codes.null_count:
        codes = codes.cast(pa.int64()).fill_null(len(distinct))
    return codes.to_numpy(), distinct


def labels_of(distinct: pa.Array) -> pa.Array:
    """Return the label of each of these values, and then a null."""
    names = distinct
    if types.is_floating(names.type) or types.is_decimal(names.type):
        names = pa.array([_number_label(x) for x in numbers(names).tolist()], pa.string())
    elif types.is_timestamp(names.type):
        names = names.cast(pa.timestamp(names.type.unit)).cast(pa.string())
        names = pc.replace_substring_regex(names, r"( 00:00:00)?(\.0+)?$", "")
        names = pc.replace_substring_regex(names, r"(\.\d*[1-9])0+$", r"\1")
    return pa.concat_arrays([names.cast(pa.string()), pa.nulls(1, pa.string())])


class RecentDictionaries:
    """Remembers what the latest dictionaries were mapped to, since many batches share each one.

    Threads may share it. It is empty once it has been pickled.
    """

    def __init__(self) -> None:
        self._known: list[tuple[pa.Array, Ints]] = []

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return RecentDictionaries, ()

    def get(self, distinct: pa.Array, mapping: Callable[[pa.Array], Ints]) -> Ints:
        """Return `mapping(distinct)`, which the caller must not change."""
        for known, mapped in self._known:
            if known.equals(distinct):
                return mapped
        mapped = mapping(distinct)
        if distinct.get_total_buffer_size() <= _LARGEST_REMEMBERED:
            self._known = [(distinct, mapped), *self._known[: LIMITS.local_threads - 1]]
        return mapped


def level_keys(names: pa.Array) -> pa.Array:
    """Return what labels are matched by.

    Spaces around a label, its Unicode form, the case of true and false, and the ".0" that some
    programs write after a whole number do not make another level.
    """
    keys = pc.utf8_normalize(pc.utf8_trim_whitespace(names), "NFD")
    keys = pc.replace_substring_regex(keys, r"^(-?\d+)\.0+$", r"\1")
    lower = pc.utf8_lower(keys)
    return pc.if_else(pc.is_in(lower, pa.array(["true", "false"])), lower, keys)


def outcome_key(label: str) -> str:
    """Return what a yes-or-no target's label is matched by: "0" or "1" for no or yes in any form.

    Other labels match without regard to case.
    """
    folded = unicodedata.normalize("NFC", label.strip()).casefold()
    number = as_number(folded)
    return _NO_AND_YES.get(folded, folded) if number is None else str(_number_label(number))


def number_labels(names: pa.Array) -> pa.Array:
    """Return the labels that text would have as numbers, and null where it is not a number."""
    values = [as_number(name or "") for name in names.to_pylist()]
    return pa.array([None if x is None else _number_label(x) for x in values], pa.string())


def group_ids(values: pa.Array) -> Ints:
    """Return 64 bits for each row, which are equal within a level. A null gets any bits."""
    kind = plain(values.type)
    if types.is_integer(kind) or types.is_boolean(kind):
        ids = values.cast(kind).cast(pa.int64(), safe=False).fill_null(0).to_numpy()
    elif types.is_floating(kind) or is_time(kind):
        ids = (numbers(values) + 0.0).view(np.int64)  # adding zero turns -0.0 into 0.0
    else:
        from pandas.util import hash_array

        codes, names = labels(values)
        text = level_keys(names).fill_null("").to_numpy(zero_copy_only=False)
        ids = hash_array(text, categorize=False).view(np.int64)[codes]
    return np.asarray(ids)


def _number_label(value: float) -> str | None:
    if np.isnan(value):
        return None
    return str(int(value)) if value.is_integer() else repr(value)


def as_number(level: str) -> float | None:
    """Return the finite number that a label spells, if it spells one."""
    try:
        value = float(level)
    except ValueError:
        return None
    return value if np.isfinite(value) else None


def level_order(level: str) -> tuple[bool, float, str]:
    """Return a key that sorts numbers by their value, ahead of other text."""
    value = as_number(level)
    return (True, 0.0, level) if value is None else (False, value, level)


def words_among(levels: Iterable[str | None]) -> list[str]:
    """List the labels that do not spell numbers."""
    return [level for level in levels if level is not None and as_number(level) is None]
