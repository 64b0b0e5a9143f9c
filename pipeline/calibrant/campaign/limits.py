"""The largest problems that are taken on. Beyond them a campaign would run out of memory or time, so it is refused.

`docs/campaign.md` lists these limits for users.
"""

import numpy as np

from calibrant.campaign.campaign import Campaign
from calibrant.tables.limits import MOST_MEASURED_VALUES

_MOST_ESTIMATED = 100
# The values of specimens do not count towards that, but every draw holds them all. Those that are not of the finest
# grouping are sampled together, at the cube of their number.
_MOST_SPECIMEN_VALUES = 5000
_MOST_COARSER_VALUES = 200
# The cost of fitting an emulator grows as the cube of its runs.
_MOST_EMULATED_RUNS = 5000
# The runs' curves, as doubles, then take 1.6 GB.
_MOST_EMULATED_VALUES = 200_000_000


def require_within_limits(campaign: Campaign) -> None:
    """Raise `InputError` if a campaign estimates too many quantities, or has too many measured values.

    The space has one *axis* for each estimated quantity.
    """
    estimated = len(campaign.space.axes)
    if estimated > _MOST_ESTIMATED:
        raise campaign.source.error(
            ["parameters"],
            f"{estimated} quantities are estimated, and the limit is {_MOST_ESTIMATED}. "
            "Hold the least influential fixed.",
        )

    _require_few_enough_specimens(campaign)

    values = sum(len(measured.values) for _, measured in campaign.measured)
    if values > MOST_MEASURED_VALUES:
        raise campaign.source.error(
            ["observations"],
            f"there are {values:,} measured values, and the limit is {MOST_MEASURED_VALUES:,}. Thin or average them.",
        )


def _require_few_enough_specimens(campaign: Campaign) -> None:
    if campaign.specimens is None:
        return
    populations = campaign.specimens.populations
    finest = max(populations, key=lambda population: len(population.labels)).specimen_of_experiment
    coarser = [entry for entry in populations if not np.array_equal(entry.specimen_of_experiment, finest)]
    for counted, most in ((populations, _MOST_SPECIMEN_VALUES), (coarser, _MOST_COARSER_VALUES)):
        count = sum(len(population.labels) for population in counted)
        if count > most:
            names = ", ".join(population.name for population in counted)
            message = f"{names} have {count:,} values in all, and the limit is {most:,}. Use fewer specimens or `per`."
            raise campaign.source.error(["parameters"], message)


def require_emulable(campaign: Campaign, runs: int, key: list[str], of_curves: bool = True) -> None:
    """Raise `InputError`, at this `key` of the campaign file, if one emulator cannot learn from so many `runs`.

    `of_curves` says that it emulates the outputs at all measured coordinates, and not just one number for each run.
    """
    if runs > _MOST_EMULATED_RUNS:
        message = f"that makes {runs:,} runs for one emulator, and the limit is {_MOST_EMULATED_RUNS:,}. Use fewer."
        raise campaign.source.error(key, message)

    coordinates = sum(len(grid) for grid in campaign.grids.values() if grid is not None)
    points = coordinates * len(campaign.measured)
    if of_curves and runs * points > _MOST_EMULATED_VALUES:
        raise campaign.source.error(
            key,
            f"{runs:,} runs at {points:,} measured coordinates are over the limit of {_MOST_EMULATED_VALUES:,} values. "
            "Use fewer runs, or thin the measurements.",
        )
