"""A variable, and its values in some batches."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dcbms.arrays import Floats, Ints
from dcbms.io import arrow_types
from dcbms.terms.labels import labels
from dcbms.terms.vectors import matrix

OTHER = "(other)"
MISSING_CODE, UNSEEN_CODE = -1, -2


@dataclass(frozen=True)
class Variable:
    """A column of the table, or one element of a vector column."""

    name: str
    column: str
    element: tuple[int, int] | None = None  # its index, and the vector's length
    levels: tuple[str, ...] | None = None  # None for a number
    pooled: bool = False  # the last level stands for all that are not listed
    baseline: str | None = None  # the level without a column; None if every level has one

    @property
    def categorical(self) -> bool:
        return self.levels is not None

    @cached_property
    def _known(self) -> pa.Array:
        return pa.array(self.levels, pa.string())

    def codes(self, values: pa.Array) -> Ints:
        """Each value's place in `levels`, or else MISSING_CODE or UNSEEN_CODE."""
        codes, names = labels(values)
        unlisted = len(self._known) - 1 if self.pooled else UNSEEN_CODE
        places = pc.index_in(names, self._known).fill_null(unlisted)
        places = pc.if_else(names.is_null(), MISSING_CODE, places)
        return np.asarray(places.to_numpy().astype(np.intp)[codes])


class Values:
    """The numbers of the variables in some batches. A vector column is unpacked once."""

    def __init__(self, *parts: pa.RecordBatch) -> None:
        self._parts = parts
        self._matrices: dict[str, Floats] = {}

    def column(self, name: str) -> pa.Array:
        """Joined only when asked for, so that the copy is still in the cache when it is used."""
        pieces = [part.column(name) for part in self._parts]
        return pa.concat_arrays(pieces) if len(pieces) > 1 else pieces[0]

    def __call__(self, variable: Variable) -> Floats:
        name = variable.column
        if variable.element is None:
            return arrow_types.numbers(self.column(name))
        index, length = variable.element
        if name not in self._matrices:
            self._matrices[name] = matrix(self.column(name), length, name)
        return np.asarray(self._matrices[name][index])
