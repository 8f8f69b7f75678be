"""The noise as it really is: of unequal size, shared within groups, and skewed."""
