"""Whether a campaign has been edited since a store of format 1 last ran it.

Format 1 recorded a hash of the campaign that cannot be computed any more. So the campaign is compared with what else
the store holds, until a driver has replaced that hash.
"""

import tomllib
from contextlib import suppress
from pathlib import Path

import numpy as np

from calibrant.config.campaign import Campaign
from calibrant.errors import DamagedError
from calibrant.methods.shared.groups import constant_data, observed_data
from calibrant.simulators.external.program import Program
from calibrant.simulators.identity import differences
from calibrant.store.metadata import METADATA
from calibrant.store.migrations.from_format_1 import MIGRATED_DIGEST, reading_digest
from calibrant.store.store import Store

_COPYING_SECONDS = 60
"""By so much a file may be newer than a result, just because their folder was copied or unpacked."""


def has_current_result(store: Store, campaign: Campaign) -> bool:
    """Return whether the store's result is that of the campaign as it now is."""
    found_for = store.attributes["result"]["digest"]
    if found_for == campaign.digest:
        return True
    return found_for == store.attributes.get(MIGRATED_DIGEST) and _is_unedited(store, campaign)


def replace_old_hashes(store: Store, campaign: Campaign) -> None:
    """Put today's hashes in place of those of format 1, as far as what they stood for is the same."""
    attributes = store.attributes
    old_digest = attributes.get(MIGRATED_DIGEST)
    changes: dict[str, object] = {MIGRATED_DIGEST: None}

    with suppress(DamagedError):  # The result then counts as outdated, and is found again.
        if old_digest and _is_unedited(store, campaign):
            changes["digest"] = campaign.digest
            for name in ("result", "validation", "sensitivity"):
                if attributes.get(name, {}).get("digest") == old_digest:
                    changes[name] = attributes[name] | {"digest": campaign.digest}
    if isinstance(campaign.simulator, Program) and _is_read_as_in_format_1(store, campaign.simulator):
        changes["reading"] = attributes["reading"] | {"readers": campaign.simulator.reading}
    store.annotate(**changes)


def _is_unedited(store: Store, campaign: Campaign) -> bool:
    """Return whether the campaign's keys, its simulator and its data are as they were when the store last ran it."""
    attributes = store.attributes
    simulator = campaign.simulator
    if tomllib.loads(attributes["campaign"]) != tomllib.loads(campaign.source.text):
        return False
    # Only importing the simulator would show whether it takes coordinates. They are compared with the measurements.
    if differences(attributes["simulator"], {**simulator.identity, "coordinates": {}}):
        return False
    if isinstance(simulator, Program) and not _is_read_as_in_format_1(store, simulator):
        return False
    if "result" not in attributes:
        return True
    return _has_same_measurements(store, campaign) and not _has_newer_file(store, campaign)


def _is_read_as_in_format_1(store: Store, program: Program) -> bool:
    """Return whether the store has format 1's hash of the way in which the program's results are now read."""
    return bool(store.attributes.get("reading", {}).get("readers") == reading_digest(program.reading_settings))


def _has_same_measurements(store: Store, campaign: Campaign) -> bool:
    """Return whether the measured values, their coordinates and the controls are those that the result holds."""
    from calibrant.store.groups import read_group

    for group, variables in (("observed_data", observed_data(campaign)), ("constant_data", constant_data(campaign))):
        stored = read_group(store.layout, group)
        for name in variables.keys() & stored.variables.keys():
            old, new = stored[name].to_numpy(), variables[name].values
            if old.shape != new.shape:
                return False
            # A logarithm and its inverse may round otherwise on another processor.
            is_same = np.isclose(old, new, rtol=1e-12, atol=0, equal_nan=True) if new.dtype.kind == "f" else old == new
            if not is_same.all():
                return False
    return True


def _has_newer_file(store: Store, campaign: Campaign) -> bool:
    """Return whether a file of which the store has no hash was written after the result.

    That is the only sign of an edit to what the result does not hold, such as a column of noise or a table of runs.
    """
    folder = campaign.simulator.folder
    hashed = {campaign.path, *(folder / name for name in (*campaign.simulator.code, *campaign.simulator.case_files))}
    files = set(campaign.files) - hashed
    if campaign.cheap_model:
        files |= {folder / name for name in campaign.cheap_model.code}
    deadline = _time_written(store.layout.root) + _COPYING_SECONDS
    return any(_time_written(file) > deadline for file in files)


def _time_written(path: Path) -> float:
    """Return when a file was last written, or for a store its posterior, in seconds since the epoch."""
    posterior = path / "posterior" / METADATA
    return (posterior if posterior.exists() else path).stat().st_mtime
