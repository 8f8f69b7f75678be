"""SHIM"""

from dcbms.engine.spark.frame import with_columns as with_columns
from dcbms.engine.spark.frame import write_frame as write_frame
