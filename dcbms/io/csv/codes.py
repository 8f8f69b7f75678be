"""The one rule, for every reader, that tells codes from amounts with a stray word among them."""

import re
from collections.abc import Collection

import numpy as np

from dcbms.io.csv.values import DEFAULT_NA_VALUES

_SHORT_LIST = 20
_NUMBERED_CODE = re.compile(r"(\d+)[A-Za-z]")


def are_codes(numbers: Collection[float], words: Collection[str], rows: int) -> bool:
    """Whether a column's different numbers and words name things rather than measure them.

    Codes repeat, and their numbers are whole. They are a short list, such as the grades K, 1 and 2,
    or a run of serial numbers of which some have a letter, such as 135, 136 and 136A. A word that
    stands for a missing value is no code.
    """
    values = np.array(list(numbers))
    missing = {word.casefold() for word in DEFAULT_NA_VALUES}
    if (values % 1).any() or 2 * (len(numbers) + len(words)) > rows:
        return False
    if any(word.strip().casefold() in missing or not re.search(r"\w", word) for word in words):
        return False
    if len(values) <= _SHORT_LIST:
        return True
    lettered = [_NUMBERED_CODE.fullmatch(word) for word in words]
    in_the_run = all(code and values.min() <= float(code[1]) <= values.max() for code in lettered)
    return bool(in_the_run and 2 * len(values) > np.ptp(values))
