"""The warning `not-converged`: chains that missed their targets, or tempering that never arrived."""

from calibrant.campaign.campaign import Campaign
from calibrant.checks.caution import Caution
from calibrant.samplers.diagnostics import R_HAT_LIMIT
from calibrant.samplers.posterior import Posterior


def not_converged(campaign: Campaign, posterior: Posterior) -> list[Caution]:
    if posterior.converged:
        return []
    found, wanted = posterior.chains.diagnostics, campaign.wanted_ess
    worst = int(found.shortfall(wanted).argmax())
    cause = (
        f"{campaign.space.names[worst]} has R-hat {found.r_hat[worst]:.3f}, bulk ESS {found.ess_bulk[worst]:.0f} "
        f"and tail ESS {found.ess_tail[worst]:.0f}, where below {R_HAT_LIMIT}, {wanted} and {0.4 * wanted:.0f} "
        "are wanted. Raise max_steps under [sampler] and run again"
    )
    if posterior.chains.converged:
        cause = "tempering from the prior never reached the posterior. Narrow the priors"
    return [Caution("not-converged", f"Do not trust this posterior: {cause}.")]
