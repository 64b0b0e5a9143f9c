"""The errors that users see as one message, without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class CalibrantError(Exception):
    """Base of the errors whose message is meant for the user."""


class InputError(CalibrantError):
    """The user's input is wrong. The message says where, and how to mend it. Exit status 2."""


class CampaignError(CalibrantError):
    """The campaign could not go on. Everything saved so far is kept. Exit status 1."""


class DamagedError(CampaignError):
    """A file of the store fails its checksum, or cannot be parsed."""


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the known word nearest to a mistyped one, whatever their letter case.

    If none is near, the sentence lists them all. If none is known, it is empty.
    """
    name_by_folded = {name.casefold(): name for name in known}
    if not name_by_folded:
        return ""

    near_matches = get_close_matches(word.casefold(), name_by_folded, n=1)
    if near_matches:
        nearest = name_by_folded[near_matches[0]]
        return f"Did you mean '{nearest}'?"
    return f"Choose from: {', '.join(name_by_folded.values())}."
