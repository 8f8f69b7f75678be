"""From the settings and a profile of the table to the plan of a scan."""
