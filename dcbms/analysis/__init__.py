"""What follows from a finished fit, worked out on demand and without its table."""
