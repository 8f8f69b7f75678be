"""From the subsets' selections to one answer."""
