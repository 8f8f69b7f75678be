"""SHIM"""

from dcbms.stats.covariance.assumptions import moulton_factors as moulton_factors
