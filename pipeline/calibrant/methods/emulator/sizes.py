"""How many runs go into the first design, a round and the whole campaign."""

from calibrant.campaign.campaign import Campaign
from calibrant.campaign.limits import require_emulable
from calibrant.emulators.region import Region
from calibrant.methods.emulator.training import fewest_runs
from calibrant.methods.shared.rounds import Sizes


def emulator_sizes(campaign: Campaign, imported: int = 0) -> Sizes:
    """The runs to make in the first design, in a round, and in all. Those `imported` count towards the first."""
    keys = campaign.keys.method
    regions = [Region.of(campaign, case) for case in campaign.cases]
    inputs, fewest = sum(len(region.names) for region in regions), sum(map(fewest_runs, regions))
    budget = (
        max(campaign.method.runs_per_input * inputs, 2 * (keys.initial or 0)) if keys.budget is None else keys.budget
    )
    if not campaign.simulator.exists:
        budget = 0
    if budget < fewest and not campaign.table:
        raise campaign.source.error(["method", "budget"], f"this campaign needs at least {fewest} runs. Raise it.")
    require_emulable(campaign, budget // len(regions), ["method", "budget"])
    if campaign.method.predicts_unmeasured_outputs and not keys.initial and not campaign.table:
        # The unmeasured outputs, which no pick looks at, need a design that is good everywhere.
        return Sizes(max(budget // 2, fewest), keys.batch or max(len(regions), budget // 10), budget)
    initial = max(keys.initial or max(4 * inputs, fewest + 3, budget // 5), fewest)
    initial = max(initial - imported, 0)
    return Sizes(min(initial, budget), keys.batch or max(4, budget // 25), budget)


def is_fixed(campaign: Campaign) -> bool:
    """Whether no run will be picked at the posterior."""
    size = emulator_sizes(campaign)
    return not size.budget or (size.initial == size.budget and not campaign.table)
