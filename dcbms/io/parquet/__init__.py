"""Parquet files, decoded with pyarrow."""
