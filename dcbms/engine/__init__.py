"""Where a pass runs. An engine knows batches, keys and tasks, and no statistics."""
