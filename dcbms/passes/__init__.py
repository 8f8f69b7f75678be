"""One module for each read of the rows. A pass knows no engine."""
