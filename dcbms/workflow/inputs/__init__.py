"""From what the user gave to a table that an engine can read."""
