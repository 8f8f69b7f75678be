"""Errors that are not classical: of unequal variance, correlated within groups, or not normal."""
