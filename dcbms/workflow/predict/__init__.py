"""What a finished fit says about new rows: predictions, their output, and draws."""
