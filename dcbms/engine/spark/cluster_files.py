"""SHIM"""

from dcbms.engine.files import ExecutorStorage as ExecutorStorage
from dcbms.engine.spark.storage import ClusterFiles as ClusterFiles
from dcbms.engine.spark.storage import SparkStorage as SparkStorage
from dcbms.engine.spark.storage import unwritable_error as unwritable_error

unwritable = unwritable_error  # SHIM
