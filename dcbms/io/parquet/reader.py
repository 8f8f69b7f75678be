"""SHIM"""

from dcbms.io.listing import complete_batch
from dcbms.io.parquet import ParquetFooter
from dcbms.io.parquet import RowGroups as RowGroups
from dcbms.io.source import MISSING_FROM as MISSING_FROM

Footer = ParquetFooter  # SHIM
completed = complete_batch  # SHIM
