"""SHIM"""

from dcbms.stats.combine.estimate import HeldOutAccuracy, cross_validate

Accuracy = HeldOutAccuracy
held_out = cross_validate
