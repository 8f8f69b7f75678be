"""The row screen, and how a pilot sample sets it.

Suspect rows are those behind a valley or a gap (`tails`), in a feature's values (`far_values`) or
in the residuals of a robust fit (`far_targets`). They are discarded only if both of these hold:

1. Their targets are implausible under the fit of the other rows.
2. Keeping them would harm the other rows.
"""
