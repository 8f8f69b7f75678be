"""The engines that run passes on Spark, and everything else that needs a session."""
