"""SHIM"""

from dcbms.stats.linalg import SINGULAR as SINGULAR
from dcbms.stats.moments import Gram as Gram
