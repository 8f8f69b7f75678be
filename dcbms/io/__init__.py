"""From paths and tables to Arrow batches."""
