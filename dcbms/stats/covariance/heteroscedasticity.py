"""SHIM"""

from dcbms.stats.covariance.assumptions import MATERIAL_EFFECT as MATERIAL_EFFECT
from dcbms.stats.covariance.assumptions import is_heteroscedastic
from dcbms.stats.covariance.assumptions import is_overdispersed as is_overdispersed
from dcbms.stats.covariance.sandwich import row_products as row_products
from dcbms.stats.covariance.sandwich import sampled_meat as sampled_meat

is_unequal = is_heteroscedastic
