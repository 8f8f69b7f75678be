"""What the names of a table's files say of its batches: which there are, and their order in time.

A batch is a partition folder, or else a file. Its period is the day, week or month that it is of.
"""

import re
from collections.abc import Collection, Mapping
from urllib.parse import unquote

_DATE = re.compile(r"(?<![0-9a-f])((?:19|20)\d\d)([-_/]?)(0\d|1[0-2])\2([0-3]\d)(?![0-9a-f])")
_PERIOD_KEY = re.compile(r"(?i)(.*_)?(year|quarter|month|week|day|date|dt|ds)")
_RANDOM_ID = re.compile(r"[0-9a-f]{8}-?(?:[0-9a-f]{4}-?){3}[0-9a-f]{12}")
_HOUR = 3_600_000  # milliseconds


def batch_of(file: str) -> str:
    """Name the batch of a file, given its name within the table."""
    if "=" not in file:
        return file
    return "/".join(part for part in file.split("/")[:-1] if "=" in part) or file


def _partition_values(batch: str) -> dict[str, str]:
    pairs = (part.split("=", 1) for part in batch.split("/") if "=" in part)
    return {unquote(key): unquote(value) for key, value in pairs}


def _period_values(batch: str) -> dict[str, str]:
    """Return the partition values that say when a batch is from: a date, or else its parts."""
    if "=" not in batch:
        return {}
    values = {key: value for key, value in _partition_values(batch).items() if value[:1].isdigit()}
    dated = {key: value for key, value in values.items() if _DATE.match(value)}
    return dict(list(dated.items())[:1]) or {
        key: value for key, value in values.items() if _PERIOD_KEY.fullmatch(key)
    }


def named_period(batch: str) -> str:
    """Return the period that a batch's name gives, or an empty text."""
    date = _DATE.search(_RANDOM_ID.sub("", batch))
    if date:
        return "-".join(date.group(1, 3, 4))
    return "/".join(_period_values(batch).values())


def natural_order(name: str) -> list[str | int]:
    """Return a key that sorts the numbers within names by their value, so that 9 precedes 10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", name))]


def order_batches(written: Mapping[str, int], update: int) -> dict[str, str]:
    """Give the period of each batch, in order of time, from when each file was `written`.

    Where a name has no period, the files that one job wrote must not pass for several nights. So in
    the `update` with this number, and for random names, the hour of writing stands for it. In a
    first fit, which is number 0, files and numbered folders follow their names. Others have none.
    """
    hours: dict[str, int] = {}
    for file, time in written.items():
        batch = batch_of(file)
        hours[batch] = max(hours.get(batch, 0), time // _HOUR)

    def period(batch: str) -> str:
        if update or _RANDOM_ID.search(batch):
            return f"run {update}, hour {hours[batch]}"
        return (
            batch if all(each[:1].isdigit() for each in _partition_values(batch).values()) else ""
        )

    periods = {batch: named_period(batch) or period(batch) for batch in hours}
    if any(map(_RANDOM_ID.search, periods)):  # within an hour, only the exact times give an order
        times = {batch_of(file): time for file, time in written.items()}
    else:
        times = dict.fromkeys(periods, 0)
    order = sorted(periods, key=lambda b: (natural_order(periods[b]), times[b], natural_order(b)))
    return {batch: periods[batch] for batch in order}


def splitting_column(batch: str, columns: Collection[str]) -> str:
    """Name the `split_by` that best keeps this batch apart: a partition column, or else "file"."""
    keys = list(_period_values(batch) or _partition_values(batch))
    return keys[0] if len(keys) == 1 and keys[0] in columns else "file"


def condition_from(batch: str, columns: Collection[str]) -> str | None:
    """Write the SQL that keeps this batch's period and all later ones, if `columns` can tell."""
    values = _period_values(batch)
    if not values or not all(key in columns for key in values):
        return None
    condition = ""
    for key, value in reversed(values.items()):
        name = (
            key if re.fullmatch(r"[A-Za-z_]\w*", key, re.ASCII) else f"`{key.replace('`', '``')}`"
        )
        if not re.fullmatch(r"[\w :.+-]+", value, re.ASCII):
            return None
        constant = value if value.isdigit() else f"'{value}'"
        if condition:
            condition = f"{name} > {constant} or {name} = {constant} and ({condition})"
        else:
            condition = f"{name} >= {constant}"
    return condition
