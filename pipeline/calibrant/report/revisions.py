"""Whether a stored result was made by an earlier algorithm than today's, which might give another."""

from collections.abc import Mapping
from typing import Any

EARLIER_ALGORITHM = (
    "An earlier algorithm made this posterior, and today's may correct it. Run the campaign again; its runs are kept."
)


def is_from_earlier_algorithm(result: Mapping[str, Any]) -> bool:
    """Say whether running the campaign again may change a store's `result`, though nothing has been edited."""
    from calibrant.config.methods import METHODS

    method = METHODS.get(result["method"])  # One of a later release is not listed.
    return method is not None and result.get("revision", 0) < method.revision
