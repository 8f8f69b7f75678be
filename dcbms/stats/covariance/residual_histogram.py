"""SHIM"""

from dcbms.stats.covariance.residuals import ResidualHistogram

ResidualPicture = ResidualHistogram
