"""Writing a finished calibration to the store."""

from calibrant.campaign.campaign import Campaign
from calibrant.methods.shared.calibration import Calibration
from calibrant.methods.shared.groups import groups_of
from calibrant.methods.shared.summary import summary_of
from calibrant.store.store import Store


def publish(campaign: Campaign, store: Store, calibration: Calibration) -> None:
    """Replace the store's result by the summary and the arrays of a calibration that `finished` has returned."""
    summary = summary_of(campaign, calibration)
    groups = groups_of(campaign, calibration)
    store.publish(groups, summary)
