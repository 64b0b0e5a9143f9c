"""Templates of input files and of commands, in Jinja's syntax or in PEST's."""

from collections.abc import Collection

from calibrant.errors import InputError, suggest
from calibrant.simulators.seeds import DECLARING_ADVICE, SEED_NAME


def unknown_name_error(place: str, name: str, known: Collection[str]) -> InputError:
    """Return the error for a placeholder whose name is not among those `known` to the campaign."""
    mend = DECLARING_ADVICE if name == SEED_NAME else suggest(name, known)
    return InputError(f"{place}: '{name}' is no parameter or control of the campaign. {mend}")
