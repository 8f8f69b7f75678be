"""The records that a fit passes through.

A `ScanPlan` says how to read the rows, `Statistics` holds what the scans gathered, `Inference` what
was concluded from that, and `FitResult` what is stored and shown. Each is built from the last.
"""
