"""Whether a stored result was made by an earlier algorithm than today's, which might give another."""

from collections.abc import Callable, Mapping
from typing import Any

from calibrant.arrays import Array

EARLIER_ALGORITHM = (
    "An earlier algorithm made this posterior, and today's may correct it. Run the campaign again; its runs are kept."
)


def is_from_earlier_algorithm(result: Mapping[str, Any], read_parameters: Callable[[], list[Array]]) -> bool:
    """Say whether running the campaign again may change a store's `result`, though nothing has been edited.

    `read_parameters` returns the draws (chain, draw) of each of the simulator's parameters.
    """
    from calibrant.methods.catalogue import METHODS
    from calibrant.samplers.diagnostics import SD_ESS_SHARE, USUAL_ESS, sd_ess

    method = METHODS.get(result["method"])
    if method is None:  # It is from a later release.
        return False
    if "revision" in result:
        return bool(result["revision"] < method.revision)
    if method.revision > 1:
        return True

    # A result without a revision is from chains that did not wait for steady sds. That matters only if they are not.
    return any(sd_ess(draws[..., None]).item() < SD_ESS_SHARE * USUAL_ESS for draws in read_parameters())
