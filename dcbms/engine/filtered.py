"""SHIM"""

from dcbms.engine.base import FilteredTable as FilteredTable
