"""SHIM"""

from dcbms.engine.spark.readers import portable_fields as portable_fields
from dcbms.engine.spark.readers import spark_decodes as spark_decodes
from dcbms.engine.spark.readers import spark_type as spark_type

carried = portable_fields  # SHIM
