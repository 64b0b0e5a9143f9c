"""A warning about the answer, as the checks return it."""

from typing import NamedTuple


class ResultWarning(NamedTuple):
    """A warning about the answer. It is not called `Warning`, which is a built-in exception."""

    code: str
    """The name by which scripts and `docs/warnings.md` know it, such as "poor-fit". Several checks may share one."""
    message: str
    """Whole sentences for the user, which say what is wrong and how to mend it."""
