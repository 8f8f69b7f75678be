"""SHIM"""

from dcbms.engine.spark.base import as_uri as as_uri
from dcbms.engine.spark.base import spark_path as spark_path
from dcbms.engine.spark.base import without_scheme as without_scheme
from dcbms.engine.spark.readers import FilteredPieces as FilteredPieces
from dcbms.engine.spark.readers import catalog_frame as catalog_frame
from dcbms.engine.spark.readers import filter_frame as filter_frame
from dcbms.engine.spark.readers import load_files as load_files
from dcbms.engine.spark.readers import make_reader as make_reader
from dcbms.engine.spark.readers import parquet_frame as parquet_frame
from dcbms.engine.spark.readers import piece_frame as piece_frame
from dcbms.engine.spark.readers import prune_listing as prune_listing
from dcbms.engine.spark.readers import spark_reads as spark_reads
from dcbms.engine.spark.readers import table_root as table_root

filtered = filter_frame  # SHIM
pruned = prune_listing  # SHIM
reader_of = make_reader  # SHIM
