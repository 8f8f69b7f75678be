"""SHIM"""

from dcbms.stats.select.g_priors import CloseFitPrior as CloseFitPrior
