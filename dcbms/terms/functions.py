"""The functions that derived terms may call. Their names are parsed, and never evaluated."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dcbms.arrays import Floats

OF_NUMBERS: dict[str, Callable[[Floats], Floats]] = {
    "log": np.log,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
}
OF_TIMES = ("year", "month", "weekday", "hour")
CURVES = ("poly", "spline")
FUNCTIONS = (*OF_NUMBERS, *OF_TIMES, *CURVES)

_CALL = re.compile(r"\s*(\w+)\s*\((.*)\)\s*", re.DOTALL)
_SIZE = re.compile(r"\s*\d{1,1000}\s*")  # `int` refuses some thousands of digits
_DAYS_TO_YEAR_10000 = 2_932_897


@dataclass(frozen=True)
class Call:
    """Text such as `poly(x, 3)`, whose function need not be a known one."""

    function: str
    argument: str
    size: int | None

    @classmethod
    def parse(cls, text: str) -> "Call | None":
        """Read text as a call; None if it is not one."""
        match = _CALL.fullmatch(text)
        if match is None:
            return None
        function, inside = match.groups()
        argument, comma, size = inside.rpartition(",")
        if comma and _SIZE.fullmatch(size):
            return cls(function, argument.strip(), int(size.strip()))
        return cls(function, inside.strip(), None)

    def __str__(self) -> str:
        if self.size is None:
            return f"{self.function}({self.argument})"
        return f"{self.function}({self.argument}, {self.size})"


def apply_function(function: str, values: Floats, time_zone: str) -> Floats:
    """Apply a function to numbers, or to days since 1970. An undefined value is not finite."""
    if function in OF_NUMBERS:
        with np.errstate(invalid="ignore", divide="ignore"):
            return OF_NUMBERS[function](values)
    unknown = ~(np.abs(values) <= _DAYS_TO_YEAR_10000)
    # Days hold a time to within a microsecond, and the start of an hour must not slip back.
    milliseconds = np.rint(np.where(unknown, 0, values) * 86_400e3).astype(np.int64)
    times = pa.array(milliseconds, pa.timestamp("ms", time_zone), mask=unknown)
    if function == "weekday":
        part = pc.day_of_week(times, count_from_zero=False)
    else:
        part = getattr(pc, function)(times)
    return np.asarray(part.cast(pa.float64()).to_numpy(zero_copy_only=False))
