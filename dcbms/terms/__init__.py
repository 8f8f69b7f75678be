"""From a table's columns to the columns of X: types, levels and terms."""
