"""From the subsets' moments and selections to one estimate. All of it runs on the driver."""
