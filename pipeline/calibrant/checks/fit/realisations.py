"""Judging whether the measurements could be realisations of a stochastic simulator, given their own errors too."""

from scipy import special

from calibrant import spelling
from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.checks.fit.advice import Misfit
from calibrant.checks.fit.streaks import FALSE_ALARMS

# The scatter is itself only estimated, so the squares may be this many times what it allows.
_ALLOWANCE = 1.15


def describe_unlikely_realisations(campaign: Campaign, squares: Array) -> Misfit | None:
    """Return a misfit if the measurements' squared distance from the mean fails a χ² test at all of some draws."""
    count = sum(len(measured.values) for _, measured in campaign.measured)
    least = float(squares.min())
    if least <= _ALLOWANCE * special.chdtri(count, FALSE_ALARMS):
        return None
    finding = f"The residuals are {(least / count) ** 0.5:.2g} times what the noise and the simulator's scatter allow."
    mend = (
        f"Check that each realisation is an experiment of its own: see `experiment` {spelling.under('observations')}. "
        "If so, the intervals are too narrow. Look for what the simulator lacks, or let the noise be estimated."
    )
    return Misfit(finding, mend)
