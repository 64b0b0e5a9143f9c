"""The type of keys that hold a length of time, like `timeout = "1h 30min"`."""

import re
from typing import Annotated, Any

from pydantic import BeforeValidator

_NAMES_BY_SECONDS = {1e-3: "ms", 1: "s sec second", 60: "m min minute", 3600: "h hr hour", 86_400: "d day"}
_SECONDS_PER_UNIT = {name: seconds for seconds, names in _NAMES_BY_SECONDS.items() for name in names.split()}
# The longest come first, or "ms" would be read as the plural of "m".
_UNITS = "|".join(sorted(_SECONDS_PER_UNIT, key=len, reverse=True))
_AMOUNT_AND_UNIT = rf"\s*(\d+\.?\d*|\.\d+)\s*({_UNITS})s?\s*"
_CLOCK = r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)"


def parse_duration(value: Any) -> float:
    """Return the seconds in a number of seconds, or in text like "1h 30min" or "[D-]HH:MM:SS".

    Raises ValueError, with a message for the user, unless that is a positive and finite duration.
    """
    seconds = None
    if isinstance(value, str):
        seconds = _seconds_in_text(value)
    elif isinstance(value, int | float) and not isinstance(value, bool):
        seconds = float(value)

    if seconds is None or not 0 < seconds < float("inf"):
        raise ValueError(f'{value!r} is not a duration. Write it like "90s", "40min", "2h" or "01:30:00"')
    return seconds


def _seconds_in_text(text: str) -> float | None:
    """Return the seconds in text like "[D-]HH:MM:SS" or "1h 30min", or None if it has neither form."""
    clock = re.fullmatch(_CLOCK, text.strip())
    if clock:
        days, hours, minutes, seconds = (int(part or 0) for part in clock.groups())
        return ((days * 24 + hours) * 60 + minutes) * 60 + seconds

    if re.fullmatch(f"(?:{_AMOUNT_AND_UNIT})+", text.lower()):
        terms = re.findall(_AMOUNT_AND_UNIT, text.lower())
        return sum(float(amount) * _SECONDS_PER_UNIT[unit] for amount, unit in terms)
    return None


Duration = Annotated[float, BeforeValidator(parse_duration)]
