"""Numbers and lists of names, as summaries and plots write them."""

import math


def format_number(value: float, error: float = 0.0, *, digits: int = 4) -> str:
    """Write these significant `digits`, or as many more, up to ten, as it takes to show `error`."""
    if math.isnan(value):
        return ""
    if 0 < error < abs(value) < math.inf:
        # The quotient itself could overflow, as with the end of an odds ratio's interval.
        magnitudes_apart = math.log10(abs(value)) - math.log10(error)
        digits = min(max(math.ceil(magnitudes_apart) + 1, digits), 10)
    if 10 ** (digits - 1) <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value:.{digits}g}"


def format_probability(value: float) -> str:
    """Write a probability to three decimals, without ever claiming certainty."""
    if value > 0.999:
        return ">0.999"
    if value < 0.001:
        return "<0.001"
    return f"{value:.3f}"


def format_share(share: float) -> str:
    """Write a share as a percentage, which reads as neither none nor all unless it is."""
    if 0.9995 <= share < 1:
        return ">99.9%"
    if 0 < share < 1e-4:
        return "<0.01%"
    return f"{share:.2%}" if 0 < share < 0.00995 else f"{max(share, 0):.1%}"


def join_with_and(names: list[str], limit: int = 12) -> str:
    """Join names as in "a, b and c". Two or more after the first `limit` are only counted."""
    if len(names) > limit + 1:
        names = [*names[:limit], f"{len(names) - limit:,} more"]
    if len(names) == 1:
        return names[0]
    return f"{', '.join(names[:-1])} and {names[-1]}"
