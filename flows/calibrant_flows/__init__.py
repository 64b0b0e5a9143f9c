"""Running Calibrant's campaigns: the command line, and the Python functions that do what its commands do."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from calibrant_flows.api import answer, ask, calibrate, export, predict, run, sensitivity, suggest, tell, validate

__all__ = ["answer", "ask", "calibrate", "export", "predict", "run", "sensitivity", "suggest", "tell", "validate"]


def __getattr__(name: str) -> Any:
    """Import the public functions on first use, so that `calibrant --help` need not load Dask."""
    if name not in __all__:
        raise AttributeError(f"module 'calibrant_flows' has no attribute {name!r}")
    return getattr(import_module("calibrant_flows.api"), name)
