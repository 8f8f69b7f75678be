"""SHIM"""

from dcbms.io.csv.values import UnreadableValueError as UnreadableValueError
