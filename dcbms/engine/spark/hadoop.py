"""SHIM"""

from dcbms.engine.spark.storage import HadoopStorage as HadoopStorage
