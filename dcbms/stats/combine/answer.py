"""SHIM"""

from dcbms.stats.combine.combination import combine as combine
from dcbms.stats.combine.combination import pool_near_subsets
from dcbms.stats.combine.outlying import compare_subsets as compare_subsets

pooled_near = pool_near_subsets
