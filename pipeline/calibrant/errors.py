"""The errors that users see as one message, without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class CalibrantError(Exception):
    """Base of the errors whose message is meant for the user."""


class InputError(CalibrantError):
    """The user's input is wrong. The message names the place and the mend. Exit status 2."""


class CampaignError(CalibrantError):
    """The campaign could not go on. Everything saved so far is kept. Exit status 1."""


class DamagedError(CampaignError):
    """A file of the store fails its checksum."""


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else lists them all."""
    by_folded = {name.casefold(): name for name in known}
    if near := get_close_matches(word.casefold(), by_folded, n=1):
        return f"Did you mean '{by_folded[near[0]]}'?"
    return f"Choose from: {', '.join(by_folded.values())}." if by_folded else ""
