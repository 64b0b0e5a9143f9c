"""The settings of the *site*, which is the computing centre: its dask-jobqueue configuration."""

import sys
from importlib import import_module
from typing import Any
from unittest import mock


def import_jobqueue() -> Any:
    """Return the package dask-jobqueue, imported without its handler for Ctrl-C.

    That handler exits with 0, and setting it fails outside the main thread.
    """
    if "dask_jobqueue" in sys.modules:
        return sys.modules["dask_jobqueue"]
    with mock.patch("signal.signal"):
        return import_module("dask_jobqueue")


def site_setting(scheduler: str, key: str) -> Any:
    """Return a setting for that scheduler from the site's configuration or dask-jobqueue's defaults, or None."""
    import dask.config

    import_jobqueue()  # This loads the defaults.
    return dask.config.get(f"jobqueue.{scheduler}.{key}", None)


def list_or_site_setting(from_profile: list[str] | None, scheduler: str, site_key: str) -> list[str]:
    """Return the profile's list, even if it is empty; or the site's, if the profile leaves the key out."""
    if from_profile is not None:
        return from_profile
    return list(site_setting(scheduler, site_key) or [])
