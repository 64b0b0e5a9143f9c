"""Fitting a campaign's default sizes to a cluster once, so that its store gives the same answer anywhere.

A *slot* is the share of a cluster's job that one simulator run needs.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from calibrant.config.campaign import Campaign
from calibrant_cluster.profile import Profile

SLOTS = "slots"
"""The root attribute of a store that holds the number of slots which its first design and its rounds are to fill."""


def sized(campaign: Campaign, attributes: Mapping[str, Any], profile: Profile | None) -> Campaign:
    """Return the campaign with the slots that its sizes are to fill, given its store's root attributes.

    Those are the profile's if the campaign is new or has been edited since it last ran, and otherwise the stored ones.
    """
    is_new = attributes.get("digest") != campaign.digest
    slots = profile.all_slots if profile and is_new else attributes.get(SLOTS, 1)
    return campaign if slots == campaign.slots else replace(campaign, slots=slots)
