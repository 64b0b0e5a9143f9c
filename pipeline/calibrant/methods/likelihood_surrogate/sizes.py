"""How many parameter sets the method takes. A set is one value for each parameter, run on every experiment."""

from calibrant.campaign.campaign import Campaign
from calibrant.campaign.limits import require_emulable
from calibrant.likelihoods.comparison import Comparison
from calibrant.methods.shared.rounds import Sizes


def surrogate_sizes(campaign: Campaign) -> Sizes:
    """Return the numbers of sets in the first design, in a round and in all: the campaign's own, or the defaults."""
    keys = campaign.keys.method
    parameter_count = len(campaign.space.parameters)
    fewest = fewest_sets(campaign)

    budget = keys.budget
    if budget is None:
        budget = max((140 if campaign.stochastic else 70) * parameter_count, 2 * (keys.initial or 0))
    if budget < fewest and not campaign.table:
        raise campaign.source.error(["method", "budget"], f"this campaign needs at least {fewest} sets. Raise it.")
    require_emulable(campaign, budget, ["method", "budget"], of_curves=False)
    if not campaign.simulator.exists:
        budget = 0

    initial = keys.initial or max(10 * parameter_count, budget // 5)
    batch = keys.batch or max(2 * parameter_count, budget // 10)
    sizes = Sizes(max(initial, fewest), batch, budget)
    if campaign.slots == 1:
        return sizes
    return sizes.filling(max(campaign.slots // runs_per_set(campaign), 1), campaign)


def fewest_sets(campaign: Campaign) -> int:
    """Return the least number of usable sets to which a surrogate is fitted."""
    return 2 * len(campaign.space.parameters) + 4


def runs_per_set(campaign: Campaign) -> int:
    """Return how many runs a set takes: one for each distinct setting of the controls."""
    return len(Comparison(campaign, on_grids=True).sweep.settings)
