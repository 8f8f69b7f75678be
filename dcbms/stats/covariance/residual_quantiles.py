"""SHIM"""

from dcbms.stats.covariance.residuals import BAND_ROWS as BAND_ROWS
from dcbms.stats.covariance.residuals import ResidualQuantiles as ResidualQuantiles
