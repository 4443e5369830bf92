"""The one budget of work, and the prices in its unit.

A unit is about a nanosecond on one core. It is counted from sizes and never read from a clock, so that no value
depends on the machine or its load.
"""

# What one rule may spend on one threshold: a few seconds, which a user will wait for.
BUDGET = 3e9
# One uninterrupted call: long enough to hide Python, and short enough for Ctrl-C and the cache.
CHUNK = 5e6


def per_line(n_terms: int, dimension: int, *, all_roots: bool) -> float:
    """In the kernel: placing a line, and its closed forms at one threshold."""
    return 15 + n_terms * (dimension / 30 + (10 if all_roots else 1.5)) + 1.2 * dimension


def per_point(n_terms: int, dimension: int = 0) -> float:
    """In NumPy: a point with its weight, and one exponential of each term."""
    return 60 + n_terms * (15 + dimension / 30)
