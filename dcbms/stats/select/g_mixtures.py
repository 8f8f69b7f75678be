"""Integrals over g for the hyper-g and JZS priors (Liang, Paulo, Molina, Clyde and Berger, 2008).

With n rows (less the intercept), k columns, u = 1 - R^2 and odds = R^2 / u, the Bayes factor
against the empty model is

    u^(-n/2) * E[(1 + g)^(-k/2) * (1 + odds / (1 + g))^(-n/2)].

The first factor carries all that is huge at a billion rows. The expectation is a smooth function of
log(n * odds), so it is integrated once on a grid and interpolated for any number of models.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.special import logsumexp

from dcbms.arrays import Floats

LOWEST_SIGNAL, HIGHEST_SIGNAL = -25.0, 100.0  # the range of log(n * odds)


def log_hyper_g(log_g: Floats, rows: float) -> Floats:
    """p(g) = (a - 2) / 2 * (1 + g)^(-a/2), with a = 3."""
    return np.asarray(np.log(0.5) - 1.5 * np.logaddexp(0, log_g))


def log_zellner_siow(log_g: Floats, rows: float) -> Floats:
    """g ~ inverse gamma (1/2, rows / 2)."""
    return np.asarray(0.5 * np.log(rows / (2 * np.pi)) - 1.5 * log_g - rows / 2 * np.exp(-log_g))


LOG_DENSITIES = {"hyper-g": log_hyper_g, "jzs": log_zellner_siow}


@lru_cache(maxsize=1024)
def integrals(prior: str, rows: float, free: float, columns: int) -> Callable[[Floats], Floats]:
    """Maps log(n * odds) to (..., 3): the logs of the expectation above, E[e] and E[e^2].

    Here e = 1 / (1 + g) under the posterior of g, and `free` is n.
    """
    from scipy.interpolate import make_interp_spline  # slow to import, and seldom needed

    step = min(0.1, 0.3 / np.sqrt(columns + 1))
    signal = np.arange(LOWEST_SIGNAL - 3 * step, HIGHEST_SIGNAL + 3 * step, step)[:, None]
    odds = np.exp(signal) / free

    def log_integrand(log_g: Floats) -> Floats:
        log_1g = np.logaddexp(0, log_g)
        fit = -columns / 2 * log_1g - free / 2 * np.log1p(odds * np.exp(-log_1g))
        return np.asarray(fit + LOG_DENSITIES[prior](log_g, rows) + log_g)

    low, high = np.full_like(odds, -15.0), np.full_like(odds, HIGHEST_SIGNAL + 10)
    for _ in range(24):  # the integrand has one mode: bisect on its slope
        middle = (low + high) / 2
        rising = log_integrand(middle + 1e-3) > log_integrand(middle - 1e-3)
        low, high = np.where(rising, middle, low), np.where(rising, high, middle)

    # The trapezoid rule after a sinh map: dense at the mode, and far into the exponential tails.
    width = np.sqrt(2 / (columns + 1))
    reach = np.arcsinh(120 / width)
    nodes, spacing = np.linspace(-reach, reach, 201, retstep=True)
    log_g = low + width * np.sinh(nodes)
    logs = log_integrand(log_g) + np.log(width * np.cosh(nodes) * spacing)
    log_e = -np.logaddexp(0, log_g)
    total, first, second = (logsumexp(logs + power * log_e, axis=1) for power in range(3))
    values = np.column_stack([total, first - total, second - total])
    return make_interp_spline(signal[:, 0], values, k=5)
