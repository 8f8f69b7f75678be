"""A package, so that the Spark session ends with its last test."""
