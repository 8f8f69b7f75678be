"""Bringing a stored fit up to date. Start at `update.py`."""
