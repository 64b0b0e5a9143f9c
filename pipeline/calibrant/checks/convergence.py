"""The warning `not-converged`: given when the chains missed their targets, or tempering never reached the posterior."""

from calibrant.campaign.campaign import Campaign
from calibrant.checks.caution import Caution
from calibrant.samplers.diagnostics import R_HAT_LIMIT, TAIL_ESS_SHARE, Diagnostics
from calibrant.samplers.posterior import Posterior


def not_converged(campaign: Campaign, posterior: Posterior) -> list[Caution]:
    """Return the warning with its cause, or an empty list if the posterior has converged."""
    if posterior.converged:
        return []

    if posterior.chains.converged:
        cause = "tempering from the prior never reached the posterior. Narrow the priors"
    else:
        cause = _describe_worst_axis(campaign, posterior.chains.diagnostics)
    return [Caution("not-converged", f"Do not trust this posterior: {cause}.")]


def _describe_worst_axis(campaign: Campaign, diagnostics: Diagnostics) -> str:
    """Say how the quantity that is farthest from converging misses its targets, and what to do about it."""
    wanted_ess = campaign.wanted_ess
    worst = int(diagnostics.shortfall(wanted_ess).argmax())
    return (
        f"{campaign.space.names[worst]} has R-hat {diagnostics.r_hat[worst]:.3f}, "
        f"bulk ESS {diagnostics.ess_bulk[worst]:.0f} and tail ESS {diagnostics.ess_tail[worst]:.0f}, "
        f"where below {R_HAT_LIMIT}, {wanted_ess} and {TAIL_ESS_SHARE * wanted_ess:.0f} are wanted. "
        "Raise max_steps under [sampler] and run again"
    )
