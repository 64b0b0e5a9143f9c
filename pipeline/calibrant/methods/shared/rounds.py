"""What the methods that work in rounds of runs have in common."""

from typing import NamedTuple

from calibrant.campaign.campaign import Campaign
from calibrant.errors import InputError


class TooFewRuns(InputError):
    pass


class Sizes(NamedTuple):
    """Of a first design, of a round, and in all."""

    initial: int
    batch: int
    budget: int


def rounded_away(campaign: Campaign) -> InputError:
    """Return the error for a campaign that has too few runs, and whose new runs all round to those that it has."""
    return campaign.source.error(
        ["simulator", "templates"],
        "these round every new parameter set to one that was run already, and those are too few to learn from. "
        "Write the parameters with more digits.",
    )
