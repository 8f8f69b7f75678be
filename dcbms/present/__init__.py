"""What users read: the summary, the warnings, the plots and the report."""
