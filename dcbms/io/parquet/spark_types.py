"""SHIM"""

from dcbms.io.parquet_schema import SparkField as SparkField
from dcbms.io.parquet_schema import schema_to_write as schema_to_write
from dcbms.io.parquet_schema import special_fields as special_fields
