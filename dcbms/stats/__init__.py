"""The statistics: arrays in, arrays out. Nothing here knows Spark, files or column names."""
