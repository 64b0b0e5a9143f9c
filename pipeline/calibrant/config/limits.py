"""The largest problems that are taken on. Beyond them a campaign would run out of memory or time, so it is refused.

`docs/campaign.md` lists these limits for users.
"""

from calibrant.config.campaign import Campaign
from calibrant.io.tables.limits import MOST_MEASURED_VALUES

_MOST_ESTIMATED = 100
# The values of specimens do not count towards that, but every draw holds them all. Those that are not of the finest
# grouping are sampled together, at the cube of their number.
_MOST_SPECIMEN_VALUES = 5000
_MOST_COARSER_VALUES = 200


def require_within_limits(campaign: Campaign) -> None:
    """Raise `InputError` if a campaign estimates too many quantities, or has too many measured values.

    The space has one *axis* for each estimated quantity.
    """
    estimated = len(campaign.prior.axes)
    if estimated > _MOST_ESTIMATED:
        raise campaign.error(
            ["parameters"],
            f"{estimated} quantities are estimated, and the limit is {_MOST_ESTIMATED}. "
            "Hold the least influential fixed.",
        )

    _require_few_enough_specimens(campaign)

    values = sum(len(measured.values) for _, measured in campaign.data.measured)
    if values > MOST_MEASURED_VALUES:
        raise campaign.error(
            ["observations"],
            f"there are {values:,} measured values, and the limit is {MOST_MEASURED_VALUES:,}. Thin or average them.",
        )


def _require_few_enough_specimens(campaign: Campaign) -> None:
    populations = campaign.prior.populations
    coarser = [population for grouping in campaign.prior.specimens.groupings[1:] for population in grouping]
    for counted, most in ((populations, _MOST_SPECIMEN_VALUES), (coarser, _MOST_COARSER_VALUES)):
        count = sum(len(population.labels) for population in counted)
        if count > most:
            names = ", ".join(population.name for population in counted)
            message = f"{names} have {count:,} values in all, and the limit is {most:,}. Use fewer specimens or `per`."
            raise campaign.error(["parameters"], message)
