"""The largest problems that are taken on. Beyond them a campaign would run out of memory or time, so it is refused."""

from calibrant.campaign.campaign import Campaign

ESTIMATED = 100
MEASURED_VALUES = 2_000_000
EMULATED_RUNS = 5000
EMULATED_VALUES = 200_000_000


def require_within_limits(campaign: Campaign) -> None:
    if (count := len(campaign.space.axes)) > ESTIMATED:
        message = f"{count} quantities are estimated, and the limit is {ESTIMATED}. Hold the least influential fixed."
        raise campaign.source.error(["parameters"], message)
    if (count := _measured_values(campaign)) > MEASURED_VALUES:
        message = f"there are {count:,} measured values, and the limit is {MEASURED_VALUES:,}. Thin or average them."
        raise campaign.source.error(["observations"], message)


def require_emulable(campaign: Campaign, runs: int, key: list[str], of_curves: bool = True) -> None:
    """`runs` are those of one emulator, whose cost grows as their cube."""
    if runs > EMULATED_RUNS:
        message = f"that makes {runs:,} runs for one emulator, and the limit is {EMULATED_RUNS:,}. Use fewer."
        raise campaign.source.error(key, message)
    points = sum(len(grid) for grid in campaign.grids.values() if grid is not None) * len(campaign.measured)
    if of_curves and runs * points > EMULATED_VALUES:
        raise campaign.source.error(
            key,
            f"{runs:,} runs at {points:,} measured coordinates are over the limit of {EMULATED_VALUES:,} values. "
            "Use fewer runs, or thin the measurements.",
        )


def _measured_values(campaign: Campaign) -> int:
    return sum(len(measured.values) for _, measured in campaign.measured)
