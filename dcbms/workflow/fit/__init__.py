"""From a plan to a finished fit: the scans, the inference, refits and updates."""
