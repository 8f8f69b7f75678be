"""How many threads the driver's linear algebra may use."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import cast

import scipy.linalg  # noqa: F401  # SciPy has a BLAS of its own, which must be loaded to be found
from threadpoolctl import ThreadpoolController

_THREADED_COLUMNS = 1000  # with fewer, BLAS threads spend more time waiting than they save


@cache
def _libraries() -> ThreadpoolController:
    """Find the loaded libraries once, since that takes as long as a small fit's search."""
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[object]:
    """Hold BLAS to one thread within a block."""
    return cast(AbstractContextManager[object], _libraries().limit(limits=1))


def blas_threads_for(columns: int) -> AbstractContextManager[object]:
    """Hold BLAS to one thread within a block, unless the matrices have very many columns.

    On a busy machine, threads that wait for each other make small products many times slower.
    """
    return one_blas_thread() if columns < _THREADED_COLUMNS else nullcontext()
