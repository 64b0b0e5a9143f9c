"""A warning about the answer, as the checks return it."""

from typing import NamedTuple


class Caution(NamedTuple):
    """A warning about the answer."""

    code: str
    message: str
