"""Bringing a store of an earlier format up to date. Each step to the next format is one module, with two functions.

- `attributes(old)` returns the root attributes in the next format. A reader applies only this, in memory, so that it
  can read a store that it cannot write, or that an earlier release is still running.
- `files(layout)` changes the other files. It may be killed at any moment and called again, and until it has returned
  the store must remain a valid one of the earlier format.
"""

import logging
from types import ModuleType
from typing import Any

from calibrant.store.layout import Layout
from calibrant.store.metadata import FORMAT_VERSION, read_root_attributes, write_root_attributes
from calibrant.store.migrations import from_format_1
from calibrant.store.zarr_io import consolidate

log = logging.getLogger(__name__)

_STEPS: dict[int, ModuleType] = {1: from_format_1}
"""Each migration, by the format that it starts from."""


def current_attributes(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return root attributes as a migration would leave them, but for `format_version`, which stays that on disk."""
    for version in range(attributes["format_version"], FORMAT_VERSION):
        attributes = _STEPS[version].attributes(attributes)
    return attributes


def migrate(layout: Layout) -> None:
    """Bring a store to the current format. The caller must hold its lock.

    A step takes effect with its last write, which renames the root's new attributes into place.
    """
    attributes = read_root_attributes(layout)
    for version in range(attributes["format_version"], FORMAT_VERSION):
        step = _STEPS[version]
        step.files(layout)
        attributes = step.attributes(attributes) | {"format_version": version + 1}
        write_root_attributes(layout, attributes)
        consolidate(layout.root)
        log.info("%s now has format %d, which earlier releases cannot open.", layout.root, version + 1)
