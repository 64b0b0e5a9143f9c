"""Durations as people say them."""

# Each unit's name, its length, and the duration at which the next unit takes over, both in seconds.
_UNITS = (("ms", 1e-3, 1), ("s", 1, 100), ("min", 60, 100 * 60), ("h", 3600, 48 * 3600))


def format_duration(seconds: float) -> str:
    """Return a duration in a unit that suits it, like "250 ms", "3.5 min", "40 h" or "12.0 days"."""
    for name, length, used_below in _UNITS:
        if seconds < used_below:
            decimals = 1 if seconds < 10 * length else 0
            return f"{seconds / length:.{decimals}f} {name}"
    return f"{seconds / 86_400:.1f} days"
