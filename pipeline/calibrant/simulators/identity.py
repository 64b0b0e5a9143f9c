"""Making sure that a store holds the runs of only one simulator.

A simulator's *identity* is a mapping of what its runs depend on, which the store records:

- "function": the name of the Python function, or the command. It is empty if there is only a table of runs.
- "setup", for a program: a digest of which file each template makes, and of the order of Dakota's variables.
- "code" and "case_files": the digests of its own files, and of those that text controls name, by their paths.
- "coordinates": if it is given them, a digest of the coordinates of each case. A case is one combination of the
  values of the text controls.
- "installed": the digests of the programs and files that a command names by absolute paths, or finds on `PATH`.
- "callable", for one that was given to `calibrate`: its `Label`.
- "integers", if some inputs are whole numbers. A change to those leaves the runs valid.
- "origin", if the coordinate holds dates; and "places", a digest of the measured points of a field or a path.
"""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from calibrant import spelling
from calibrant.errors import InputError
from calibrant.hashing import digest
from calibrant.io.tables.form import BESIDE_FILE
from calibrant.io.tables.units import disagree
from calibrant.simulators.callables.label import callable_differences, doubt_of_sameness
from calibrant.simulators.simulator import MANUAL, Simulator
from calibrant.store.ledger import PURPOSE, SIMULATOR, STATUS, TABLE
from calibrant.store.store import Store

log = logging.getLogger(__name__)

Identity = Mapping[str, Any]

_COORDINATES_DIFFER = "the coordinates that it is given differ"
_ORIGIN_DIFFERS = "its days count from"
_PLACES_DIFFER = "its runs were stored at other points of the field or path"


def record_simulator(store: Store, identity: Identity, keep_runs: bool, edited: Sequence[str] = ()) -> None:
    """Record the simulator's identity in the store.

    If the simulator has changed since runs finished, raise `InputError`, unless the user has chosen `keep_runs`.
    `edited` are files that it has read without declaring them, and that have changed.

    If no run has finished and there is no result, or no simulator was recorded, failed runs also become pending again.
    """
    recorded = store.attributes.get("simulator")
    is_simulated = store.ledger[PURPOSE] != TABLE  # Runs from a table were made elsewhere.
    status = store.ledger[STATUS]
    finished_count = int((is_simulated & (status == "done")).sum())
    has_results = finished_count > 0 or "result" in store.attributes

    if recorded is None or not recorded["function"] or not has_results:
        # Nothing has worked yet, so the user has presumably mended something: give the failures another go.
        # Manual runs are dear, and every call of `ask` or `tell` comes this way: they wait for a real change.
        if identity["function"] != MANUAL or recorded != identity:
            store.ledger.reopen(np.flatnonzero(is_simulated & (status == "failed")))
        if recorded != identity:
            # Workers stamp their runs with the hash `lineage`, and the store refuses runs that have another.
            store.annotate(simulator=dict(identity), lineage=digest(identity))
        return

    changes = differences(recorded, identity) + [f"{name}, which it reads, differs" for name in edited]
    if changes:
        if not keep_runs or _PLACES_DIFFER in changes:
            raise _changed_error(store, finished_count, changes)
        log.warning("Keeping %d runs although %s.", finished_count, "; ".join(changes))
        if _COORDINATES_DIFFER in changes:
            store.annotate(interpolated=True)

    elif not keep_runs and "callable" in identity:
        _require_certainly_same(store, recorded["callable"], identity["callable"])

    # Cases that the campaign has dropped are remembered, in case they come back altered.
    all_cases = {part: {**recorded[part], **identity[part]} for part in ("case_files", "coordinates")}
    if installed := {**recorded.get("installed", {}), **identity.get("installed", {})}:
        all_cases["installed"] = installed  # Another machine may lack them.
    store.annotate(simulator={**identity, **all_cases})


def record_units(store: Store, units: Mapping[str, str], keep_runs: bool) -> None:
    """Record the units in which the runs' values count. Raises `InputError` if stored runs counted in others."""
    recorded = store.attributes.get("units", {})
    has_runs = (store.ledger[STATUS] == "done")[store.ledger[PURPOSE] != TABLE].any()
    for name in units.keys() & recorded.keys() if has_runs and not keep_runs else ():
        if disagree(units[name], recorded[name]):
            raise InputError(
                f"'{name}' is now measured in '{units[name]}', but the runs in {store.layout.root} are in "
                f"'{recorded[name]}'. To keep them, have the measurements converted: give it the `unit` "
                f'"{recorded[name]}", and `{spelling.keyword("convert", True)}` {BESIDE_FILE}. If only the label was '
                f"wrong, run again with {spelling.flag('keep_runs')}. Or start {spelling.flag('fresh')}."
            )
    if {**recorded, **units} != recorded:
        store.annotate(units={**recorded, **units})


def require_same_last_run(store: Store, simulator: Simulator) -> None:
    """Raise `InputError` if a store has lost its record of the simulator, and another one made its latest run."""
    if "simulator" in store.attributes:
        return
    ledger = store.ledger
    makers = ledger[SIMULATOR][(ledger[PURPOSE] != TABLE) & (ledger[STATUS] == "done")]
    if len(makers) and makers[-1] != simulator.digest:
        raise _changed_error(store, len(makers), ["its code is not that which made the last run"])


def _require_certainly_same(store: Store, old: Identity, new: Identity) -> None:
    """Raise `InputError` if a callable may have changed unseen. Warn if it has, though its version is the same."""
    doubt = doubt_of_sameness(old, new)
    if doubt:
        raise InputError(
            f"it cannot be told whether the simulator has changed since it filled {store.layout.root}, because "
            f'{doubt}. If it has not, add version="1", and give another version after each change. If it has, run '
            f"again with {spelling.flag('fresh')}; the old store is moved aside, not deleted."
        )
    changes = callable_differences({**old, "version": None}, new)
    if changes:
        log.warning("Keeping the runs, since the version is the same, although %s.", "; ".join(changes))
    elif old["version"] is None and new["version"] is not None:
        log.warning(
            "The runs that were made without a version now count as version %s. If the simulator has changed since, "
            "call again with fresh=True.",
            new["version"],
        )


def require_same_since_asking(store: Store, identity: Identity) -> None:
    """Raise `InputError` if a manual simulator has changed since its first runs were asked for.

    None has finished yet as far as the store knows, but the user may have made them with the earlier files.
    """
    recorded = store.attributes.get("simulator")
    is_told = (store.ledger[PURPOSE] != TABLE) & (store.ledger[STATUS] == "done")
    if not recorded or is_told.any():
        return
    changes = differences(recorded, {**identity, "coordinates": {}})
    if changes:
        raise InputError(
            f"the simulator has changed since these runs were asked for: {'; '.join(changes)}. If the results are "
            f"those of the simulator as it now is, tell them with {spelling.flag('keep_runs')}. "
            "If not, ask again and make them anew."
        )


def adopt_table(store: Store, source: Store, identity: Identity, keep_runs: bool) -> None:
    """Accept the runs of another campaign's store, `source`, as runs of this simulator, or raise `InputError`.

    They count only if this simulator made them, or if the user says so with `keep_runs`. That choice is remembered
    until either simulator changes.
    """
    source_identity = source.attributes.get("simulator") or {}
    pair_digest = digest([_without_coordinates(source_identity), _without_coordinates(identity)])
    _require_same_frame(source, identity)
    if keep_runs:
        store.annotate(table_accepted=pair_digest)
    elif store.attributes.get("table_accepted") != pair_digest:
        require_same_simulator(source, identity)

    # Runs that were given the other campaign's coordinates have to be interpolated to this one's.
    if source_identity.get("coordinates") and not store.attributes.get("interpolated"):
        store.annotate(interpolated=True)


def _require_same_frame(source: Store, identity: Identity) -> None:
    """Raise `InputError` if the numbers along the curves in the store `source` stand for other dates or places."""
    source_identity = source.attributes.get("simulator") or identity
    refusal = f"{source.layout.root} cannot serve as the table"
    if source_identity.get("places") != identity.get("places"):
        raise InputError(f"{refusal}: {_PLACES_DIFFER}. Remove `table`, or name its `calibrant export`.")
    origin = source_identity.get("origin")
    if origin and identity.get("origin", origin) != origin:
        raise InputError(
            f'{refusal}: its days count from {origin}. Give origin = "{origin}" {spelling.under("observations")}.'
        )


def require_same_simulator(source: Store, identity: Identity) -> None:
    """Raise `InputError` if another simulator filled the store `source`. Its coordinates may differ."""
    _require_same_frame(source, identity)
    source_identity = source.attributes.get("simulator")
    if not source_identity or not source_identity["function"] or not identity["function"]:
        return  # One of the two campaigns has no simulator to compare.

    changes = differences(source_identity, {**identity, "coordinates": {}})
    if not changes and "callable" in identity:
        _require_certainly_same(source, source_identity["callable"], identity["callable"])
    if changes:
        raise InputError(
            f"the simulator has changed since it filled the table {source.layout.root}: {'; '.join(changes)}. If that "
            f"does not alter results, run again with {spelling.flag('keep_runs')}. "
            f"If it does, remove `table`, or first run that campaign with {spelling.flag('fresh')}."
        )


def differences(old: Identity, new: Identity) -> list[str]:
    """Return a phrase for each way in which two identities of a simulator differ.

    A case that only one of them has, with its own file and coordinates, is no difference.
    """
    changes = []
    if old["function"] != new["function"]:
        changes.append(f"it is now {new['function'] or 'gone'}, not {old['function']}")
    elif "callable" in old and "callable" in new:
        changes += callable_differences(old["callable"], new["callable"])
    elif old.get("setup") != new.get("setup"):
        changes.append("its templates make other files, or its Dakota variables come in another order")

    for name in sorted({*old["code"], *new["code"]}):
        if name not in old["code"]:
            changes.append(f"{name} is new")
        elif name not in new["code"]:
            changes.append(f"{name} is no longer used")
        elif old["code"][name] != new["code"][name]:
            changes.append(f"{name} differs")

    for name in _shared_keys_that_differ(old["case_files"], new["case_files"]):
        changes.append(f"{name} differs")
    for name in _shared_keys_that_differ(old.get("installed", {}), new.get("installed", {})):
        changes.append(f"{name} differs")
    if _shared_keys_that_differ(old["coordinates"], new["coordinates"]):
        changes.append(_COORDINATES_DIFFER)
    if old.get("places") != new.get("places"):
        changes.append(_PLACES_DIFFER)
    if "origin" in old and "origin" in new and old["origin"] != new["origin"]:
        changes.append(f"{_ORIGIN_DIFFERS} {new['origin']}, not {old['origin']}")
    return changes


def _shared_keys_that_differ(old: Mapping[str, str], new: Mapping[str, str]) -> list[str]:
    return [key for key in old if key in new and new[key] != old[key]]


def _without_coordinates(identity: Identity) -> list[Any]:
    parts = [identity.get(part) for part in ("function", "setup", "code", "case_files")]
    return [*parts, identity["callable"]] if "callable" in identity else parts


def _changed_error(store: Store, finished_count: int, changes: list[str]) -> InputError:
    """Return the error that asks the user what is to become of the runs of a simulator that has changed."""
    runs = "run" if finished_count == 1 else "runs"
    caveat = " (their curves are interpolated to any new coordinate)" if _COORDINATES_DIFFER in changes else ""
    if "reading" in store.attributes and len(changes) == 1 and changes[0].startswith(_ORIGIN_DIFFERS):
        caveat = " (choose this if the program is not given the dates: its result files are then read again)"
    keeping = (
        f"  {spelling.flag('keep_runs')}  the change does not alter results, so keep the runs and carry on{caveat}\n"
    )
    versioning = ""
    label = store.attributes.get("simulator", {}).get("callable")
    if label and label["version"] is None:
        versioning = '\nTo say yourself from then on when it has changed, also give version="1".'
    return InputError(
        f"the simulator has changed since {store.layout.root} was filled with {finished_count} finished {runs}: "
        f"{'; '.join(changes)}. Run again with one of these, for that one time:\n"
        f"{'' if _PLACES_DIFFER in changes else keeping}"
        f"  {spelling.flag('fresh'):<11}  start afresh; the old store is moved aside, not deleted{versioning}"
    )
