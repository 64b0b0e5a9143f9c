"""The store's `zarr.json` files: reading them, noticing that one is damaged or gone, and writing it again.

Each is kept twice. The root's attributes have a copy under `work/`, and the root holds a copy of every other file as
its *consolidated metadata*. A *node* is a group or an array, known by its path from the root, like "runs/status".
"""

import json
import logging
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from calibrant.errors import DamagedError, InputError
from calibrant.retries import read_shared
from calibrant.store.files import write_json
from calibrant.store.layout import Layout

log = logging.getLogger(__name__)

FORMAT_VERSION = 2
"""The format that new stores get, and the newest that can be read."""

METADATA = "zarr.json"
RUNS = "runs"
"""The group that holds the table of runs. Every other one holds results."""

_KEYS_OF_AN_ARRAY = {"shape", "data_type", "chunk_grid", "chunk_key_encoding", "fill_value", "codecs", "attributes"}


def damage_at(path: Path) -> DamagedError:
    """Return the error for a file that a driver can write again."""
    return DamagedError(f"{path} is damaged or missing. `calibrant resume` mends it.")


def read_node(folder: Path) -> dict[str, Any] | None:
    """Return a node's metadata, or None if its file is missing or is not what Zarr writes."""
    return _read_metadata(folder / METADATA)


def read_root_attributes(layout: Layout) -> dict[str, Any]:
    """Return a store's root attributes, or else their copy.

    Raises an error if the store is absent, not Calibrant's or of a newer format, or if both are damaged.
    """
    root = read_node(layout.root) or _read_metadata(layout.root_copy)
    if root is None and not layout.exists:
        raise InputError(f"{layout.root}: there is no store yet. Start with `calibrant run`.")
    if root is None:
        raise damage_at(layout.root / METADATA)

    attributes: dict[str, Any] = root.get("attributes", {})
    if "format_version" not in attributes:
        raise InputError(f"{layout.root} is not a Calibrant store. Move it, or rename the campaign file.")
    if attributes["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{layout.root} has format {attributes['format_version']}, and this Calibrant reads up to "
            f"{FORMAT_VERSION}. Upgrade Calibrant."
        )
    return attributes


def write_root_attributes(layout: Layout, attributes: Mapping[str, Any]) -> None:
    """Write the root's file and its copy. That withdraws the consolidated metadata, until it is written anew."""
    write_json(layout.root / METADATA, _group(attributes))
    write_json(layout.root_copy, _group(attributes))


def result_groups(layout: Layout) -> list[str]:
    """Return the names of the groups of results that a store has, or should have."""
    return [name for name in _nodes_in(layout.root, "", _copies(layout)) if name != RUNS]


def require_whole_results(layout: Layout, name: str) -> None:
    """Raise `DamagedError` if a file of a group of results is missing, or its metadata are damaged.

    Zarr itself would leave out an array that has no metadata, and fill in for a missing chunk, without a word.
    """
    arrays = _nodes_in(layout.root, name, _copies(layout))
    for node in (name, *arrays):
        if read_node(layout.root / node) is None:
            raise damage_at(layout.root / node / METADATA)
    for node in arrays:
        if not has_chunks(layout.root / node):
            raise DamagedError(f"{layout.root / node} is damaged: its chunk is missing. `calibrant resume` mends it.")


def has_chunks(folder: Path) -> bool:
    """Say whether an array's folder holds any values."""
    return any(folder.glob("c*"))


def restore_metadata(layout: Layout) -> None:
    """Write every damaged or missing file again from its copy. Only the store's one writer may call this.

    A column of the runs that has no copy either is set aside, and the repair of the ledger restores what it can of it.
    Such an array of results stays damaged until they are published again.
    """
    copies = _copies(layout)
    _restore_root(layout)
    for group in dict.fromkeys([RUNS, *_nodes_in(layout.root, "", copies)]):
        for node in (*_nodes_in(layout.root, group, copies), group):
            if read_node(layout.root / node) is None:
                _restore_node(layout, node, copies.get(node))


def _restore_root(layout: Layout) -> None:
    """Bring the root's file and the copy of its attributes in line, whichever of the two is whole."""
    root = read_node(layout.root)
    copy = _read_metadata(layout.root_copy)
    if root is not None:
        if copy != _group(root["attributes"]):
            write_json(layout.root_copy, _group(root["attributes"]))
        return

    how = "from its copy" if copy else "without what it said of the results, which will be found again"
    log.warning("%s was damaged or missing. It is restored %s.", layout.root / METADATA, how)
    write_root_attributes(layout, copy["attributes"] if copy else {"format_version": FORMAT_VERSION})


def _restore_node(layout: Layout, node: str, copy: dict[str, Any] | None) -> None:
    """Write one node's metadata again, or keep it from Zarr if nothing says what they were."""
    folder = layout.root / node
    if node == RUNS:  # Its arrays have been restored, and are more up to date than a copy may be.
        status = read_node(folder / "status")
        copy = _group({"rows": status["shape"][0] if status else 0})
    elif copy is None and "/" not in node:
        copy = _group({})

    if copy is not None:
        log.warning("%s was damaged or missing, and is restored.", folder / METADATA)
        folder.mkdir(parents=True, exist_ok=True)
        write_json(folder / METADATA, {key: value for key, value in copy.items() if key != "consolidated_metadata"})
    elif not node.startswith(f"{RUNS}/"):  # Readers then name it as damaged, and Zarr passes over it.
        (folder / METADATA).unlink(missing_ok=True)
    elif has_chunks(folder):
        aside = layout.work / "damaged" / node
        log.warning("%s is damaged or missing, and has no copy. Its array is moved to %s.", folder / METADATA, aside)
        shutil.rmtree(aside, ignore_errors=True)
        aside.parent.mkdir(parents=True, exist_ok=True)
        folder.rename(aside)
    else:  # A crash came just as it was being made.
        shutil.rmtree(folder)


def _copies(layout: Layout) -> dict[str, dict[str, Any]]:
    """Return the root's copy of each node's metadata, by the node's path. There are none while it is being changed."""
    consolidated = (read_node(layout.root) or {}).get("consolidated_metadata") or {}
    return dict(consolidated.get("metadata", {}))


def _nodes_in(root: Path, group: str, copies: Mapping[str, Any]) -> list[str]:
    """Return the paths of the nodes just below a group, or below the root: those on disk, and those with a copy."""
    nodes = {node for node in copies if node.rpartition("/")[0] == group}
    for folder in (root / group).glob("*"):
        is_ours = folder.is_dir() and not folder.name.startswith(".") and folder != Layout(root).work
        if is_ours and (group or any(folder.glob(f"*/{METADATA}")) or (folder / METADATA).exists()):
            nodes.add(folder.relative_to(root).as_posix())
    return sorted(nodes)


def _group(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def _read_metadata(path: Path) -> dict[str, Any] | None:
    try:
        metadata = json.loads(read_shared(path))
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None
    if not isinstance(metadata, dict) or metadata.get("zarr_format") != 3:
        return None
    is_array = metadata.get("node_type") == "array" and metadata.keys() >= _KEYS_OF_AN_ARRAY
    return metadata if is_array or metadata.get("node_type") == "group" else None
