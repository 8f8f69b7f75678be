"""SHIM"""

from dcbms.stats.block import Centring as Centring
