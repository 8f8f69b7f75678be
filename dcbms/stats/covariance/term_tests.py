"""SHIM"""

from dcbms.stats.covariance.full_fit import p_values as p_values
from dcbms.stats.covariance.full_fit import wald_statistics as wald_statistics
