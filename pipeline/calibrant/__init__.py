"""Bayesian calibration of expensive simulators. To run a campaign, see `calibrant_flows.run`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from calibrant.errors import CalibrantError, CampaignError, InputError

if TYPE_CHECKING:
    from calibrant.config.campaign import Campaign
    from calibrant.config.loading import load
    from calibrant.report.result import Result, open

__all__ = ["CalibrantError", "Campaign", "CampaignError", "InputError", "Result", "load", "open"]

# These are imported on first use, since every simulator process and `calibrant --help` import this package.
_MODULE_BY_NAME = {
    "Campaign": "calibrant.config.campaign",
    "load": "calibrant.config.loading",
    "Result": "calibrant.report.result",
    "open": "calibrant.report.result",
}


def __getattr__(name: str) -> Any:
    """Import and return one of the public names that are not loaded with the package."""
    if name not in _MODULE_BY_NAME:
        raise AttributeError(f"module 'calibrant' has no attribute {name!r}")
    module = import_module(_MODULE_BY_NAME[name])
    return getattr(module, name)
