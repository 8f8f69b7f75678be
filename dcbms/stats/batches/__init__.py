"""Telling a bad batch of rows, such as one day's, from the others, and a change from damage."""
