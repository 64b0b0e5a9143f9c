"""The errors that users see as one message, without a traceback."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

_SHORTEST_PART = 5
"""A word of this length that only one known name contains, as a logger's long heading may, is taken to mean that."""


class CalibrantError(Exception):
    """Base of the errors whose message is meant for the user."""


class InputError(CalibrantError):
    """The user's input is wrong. The message says where, and how to mend it. Exit status 2."""


class CampaignError(CalibrantError):
    """The campaign could not go on. Everything saved so far is kept. Exit status 1."""


class DamagedError(CampaignError):
    """A file of the store fails its checksum, or cannot be parsed."""


@contextmanager
def explaining_numerical_failures() -> Iterator[None]:
    """Turn an overflow or a failed factorisation in Calibrant's own mathematics into a `CampaignError`.

    The user's simulator runs in other processes, so its errors never come this way.
    """
    try:
        yield
    except (ArithmeticError, ValueError) as error:
        from numpy.linalg import LinAlgError

        is_refused_by_scipy = "infs or NaNs" in str(error)
        if not isinstance(error, ArithmeticError | LinAlgError) and not is_refused_by_scipy:
            raise
        raise CampaignError(
            f"the computation broke down ({error}). Usually the outputs are astronomically large somewhere in the "
            "priors, or a noise is tiny beside them. Narrow the priors or check the noise, and run again; finished "
            "runs are kept."
        ) from error


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the known word nearest to a mistyped one, whatever their letter case.

    If none is near, the sentence lists them all. If none is known, it is empty.
    """
    name_by_folded = {name.casefold(): name for name in known if name}
    if not name_by_folded:
        return ""

    near_matches = get_close_matches(word.casefold(), name_by_folded, n=1)
    if not near_matches and len(word) >= _SHORTEST_PART:
        near_matches = [folded for folded in name_by_folded if word.casefold() in folded]
        near_matches = near_matches if len(near_matches) == 1 else []
    if near_matches:
        nearest = name_by_folded[near_matches[0]]
        return f"Did you mean '{nearest}'?"
    names = [f"'{name}'" if "," in name else name for name in name_by_folded.values()]
    return f"Choose from: {', '.join(names)}."
