"""The row screen, and how a pilot sample sets it."""
