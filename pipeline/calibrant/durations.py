"""Durations as people say them."""

from typing import NamedTuple

_MINUTE = 60
_HOUR = 3600
_DAY = 86_400


class _Unit(NamedTuple):
    """A unit of time, with its length and the duration at which the next unit takes over, both in seconds."""

    name: str
    seconds: float
    used_below: float


_UNITS = (
    _Unit("ms", seconds=1e-3, used_below=1),
    _Unit("s", seconds=1, used_below=100),
    _Unit("min", seconds=_MINUTE, used_below=100 * _MINUTE),
    _Unit("h", seconds=_HOUR, used_below=2 * _DAY),
)


def format_duration(seconds: float) -> str:
    """Return a duration in a unit that suits it, like "250 ms", "3.5 min", "40 h" or "12.0 days"."""
    for unit in _UNITS:
        if seconds < unit.used_below:
            decimals = 1 if seconds < 10 * unit.seconds else 0
            return f"{seconds / unit.seconds:.{decimals}f} {unit.name}"
    return f"{seconds / _DAY:.1f} days"
