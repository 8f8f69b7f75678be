"""Passes on Spark, and everything else that needs a session."""
