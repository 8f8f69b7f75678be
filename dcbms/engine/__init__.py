"""Engines decide where a pass runs. They know batches, keys and tasks, and no statistics."""
