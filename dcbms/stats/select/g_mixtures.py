"""Integrals over g for the hyper-g and JZS priors (Liang, Paulo, Molina, Clyde and Berger, 2008).

With n rows (less the intercept), k columns, u = 1 - R^2 and odds = R^2 / u, the Bayes factor
against the empty model is

    u^(-n/2) * E[(1 + g)^(-k/2) * (1 + odds / (1 + g))^(-n/2)].

The first factor carries all that is huge at a billion rows. The expectation is a smooth function of
log(n * odds), so it is interpolated by a polynomial in each of many short cells. A cell is
integrated when a model first falls in it.
"""

from functools import lru_cache

import numpy as np

from dcbms.arrays import Floats, Ints

LOWEST_SIGNAL, HIGHEST_SIGNAL = -25.0, 100.0  # the range of log(n * odds)
_CELLS = 2**16  # more than any one number of columns has
_NODES = np.cos(np.pi * (np.arange(10) + 0.5) / 10)  # Chebyshev's, on a cell from -1 to 1
_TO_POWERS = np.linalg.inv(np.vander(_NODES))


def log_hyper_g(log_g: Floats, rows: float) -> Floats:
    """p(g) = (a - 2) / 2 * (1 + g)^(-a/2), with a = 3."""
    return np.asarray(np.log(0.5) - 1.5 * np.logaddexp(0, log_g))


def log_zellner_siow(log_g: Floats, rows: float) -> Floats:
    """g ~ inverse gamma (1/2, rows / 2)."""
    return np.asarray(0.5 * np.log(rows / (2 * np.pi)) - 1.5 * log_g - rows / 2 * np.exp(-log_g))


LOG_DENSITIES = {"hyper-g": log_hyper_g, "jzs": log_zellner_siow}


def at_best_g(odds: Floats, columns: Ints, free: float) -> Floats:
    """The log of the largest value that the expectation could have under any prior on g."""
    e = np.clip(columns / (np.maximum(free - columns, 1e-3) * odds), 1e-300, 1)
    return np.asarray(columns / 2 * np.log(e) - free / 2 * np.log1p(odds * e))


class Table:
    """The integrals of one prior for one number of rows. `free` is n."""

    def __init__(self, prior: str, rows: float, free: float) -> None:
        self.prior, self.rows, self.free = prior, rows, free
        # The cells' ascending keys, and their polynomials (3, powers, cells). The first stands for
        # the empty model and the last for no cell. Threads share a table, so both change at once.
        self._cells: tuple[Ints, Floats] = np.array([0, 2**62]), np.zeros((3, len(_NODES), 2))

    def look_up(self, odds: Floats, columns: Ints, power: int) -> Floats:
        """The log of the expectation above for power 0; else that of E[1 / (1 + g)^power]."""
        signal = np.minimum(np.maximum(np.log(self.free * odds), LOWEST_SIGNAL), HIGHEST_SIGNAL)
        place = (signal - LOWEST_SIGNAL) * _cells_in_a_unit(columns) * (columns > 0)
        cell = place.astype(np.int64)
        wanted = cell + _CELLS * columns.astype(np.int64)
        keys, polynomials = self._cells
        slots = keys.searchsorted(wanted)
        if (new := keys[slots] != wanted).any():
            keys, polynomials = self._cells = self._with(np.unique(wanted[new]), keys, polynomials)
            slots = keys.searchsorted(wanted)
        within, values = 2 * (place - cell) - 1, np.zeros(len(slots))
        for coefficients in polynomials[power]:
            values *= within
            values += coefficients[slots]
        return values

    def _with(self, new: Ints, keys: Ints, polynomials: Floats) -> tuple[Ints, Floats]:
        columns, cell = np.divmod(new[:, None], _CELLS)
        signal = LOWEST_SIGNAL + (cell + (_NODES + 1) / 2) / _cells_in_a_unit(columns)
        odds, columns = np.exp(signal).reshape(-1, 1) / self.free, np.repeat(columns, len(_NODES))
        values = _integrate(self.prior, self.rows, self.free, odds, columns[:, None])
        fitted = _TO_POWERS @ values.reshape(3, len(new), -1).swapaxes(1, 2)
        places = keys.searchsorted(new)
        return np.insert(keys, places, new), np.insert(polynomials, places, fitted, axis=2)


table = lru_cache(maxsize=64)(Table)


def _cells_in_a_unit(columns: Ints) -> Floats:
    """The integrand narrows as columns are added."""
    return np.asarray(np.sqrt(columns + 8.0) / 1.5)


def _integrate(prior: str, rows: float, free: float, odds: Floats, columns: Ints) -> Floats:
    """The three logs that `look_up` gives, for odds and columns (points, 1): (3, points)."""

    def log_integrand(log_g: Floats) -> Floats:
        log_1g = np.logaddexp(0, log_g)
        fit = -columns / 2 * log_1g - free / 2 * np.log1p(odds * np.exp(-log_1g))
        return np.asarray(fit + LOG_DENSITIES[prior](log_g, rows) + log_g)

    low, high = np.full_like(odds, -15.0), np.full_like(odds, HIGHEST_SIGNAL + 10)
    for _ in range(16):  # the integrand has one mode: bisect on its slope
        middle = (low + high) / 2
        rising = np.diff(log_integrand(middle + np.array([-1e-3, 1e-3]))) > 0
        low, high = np.where(rising, middle, low), np.where(rising, high, middle)

    # The trapezoid rule after a sinh map: dense at the mode, and far into the exponential tails.
    width = np.sqrt(2 / (columns + 1))
    reach = np.arcsinh(120 / width)
    nodes, spacing = reach * np.linspace(-1, 1, 201), reach / 100
    log_g = low + width * np.sinh(nodes)
    logs = log_integrand(log_g)
    peak = logs.max(axis=1, keepdims=True)
    mass, e = np.exp(logs - peak) * np.cosh(nodes), 1 / (1 + np.exp(log_g))
    total, first, second = np.log([(mass * e**power).sum(axis=1) for power in range(3)])
    return np.array([total + (peak + np.log(width * spacing))[:, 0], first - total, second - total])
