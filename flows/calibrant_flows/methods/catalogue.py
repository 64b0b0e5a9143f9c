"""The flow of each method that `calibrant.config.methods` lists."""

from calibrant.config.campaign import Campaign
from calibrant_flows.methods import conditional, direct, emulator, likelihood_surrogate, transposition
from calibrant_flows.methods.shared.flow import Flow

FLOWS = {
    flow.method.name: flow
    for flow in (direct.FLOW, emulator.FLOW, likelihood_surrogate.FLOW, transposition.FLOW, conditional.FLOW)
}


def flow_of(campaign: Campaign) -> Flow:
    """Return the flow of the campaign's method."""
    return FLOWS[campaign.method.name]
