"""Keeping one store to one simulator."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from calibrant.errors import InputError
from calibrant.hashing import digest
from calibrant.store.ledger import PURPOSE, STATUS, TABLE
from calibrant.store.store import Store

log = logging.getLogger(__name__)

_OTHER_COORDINATES = "the coordinates that it is given differ"


def adopt(store: Store, identity: Mapping[str, Any], keep_runs: bool) -> None:
    """Record the simulator in the store. If it has changed under finished runs, the user must choose."""
    known = store.attributes.get("simulator")
    status = np.where(store.ledger[PURPOSE] == TABLE, "", store.ledger[STATUS])
    if known is None or not known["function"] or not ((status == "done").any() or "result" in store.attributes):
        # Nothing has worked yet, so the user has presumably mended something: give the failures another go.
        store.ledger.reopen(np.flatnonzero(status == "failed"))
        if known != identity:
            store.annotate(simulator=dict(identity), lineage=digest(identity))
        return
    if changes := differences(known, identity):
        done = int((status == "done").sum())
        if not keep_runs:
            raise InputError(
                f"the simulator has changed since {store.layout.root} was filled with {done} finished "
                f"run{'s' * (done != 1)}: {'; '.join(changes)}. Run again with one of:\n"
                "  --keep-runs  the change does not alter results, so keep the runs and carry on"
                f"{' (their curves are interpolated to any new coordinate)' * (_OTHER_COORDINATES in changes)}\n"
                "  --fresh      start afresh; the old store is moved aside, not deleted"
            )
        log.warning("Keeping %d runs although %s.", done, "; ".join(changes))
        if _OTHER_COORDINATES in changes:
            store.annotate(interpolated=True)
    # Cases that the campaign has dropped are remembered, in case they come back altered.
    remembered = {part: {**known[part], **identity[part]} for part in ("case_files", "coordinates")}
    store.annotate(simulator={**identity, **remembered})


def adopt_table(store: Store, source: Store, identity: Mapping[str, Any], keep_runs: bool) -> None:
    """Another campaign's runs count as this simulator's only if it made them, or if the user says so."""
    theirs = source.attributes.get("simulator") or {}
    pair = digest(
        [[one.get(part) for part in ("function", "setup", "code", "case_files")] for one in (theirs, identity)]
    )
    if keep_runs:
        store.annotate(table_accepted=pair)
    elif store.attributes.get("table_accepted") != pair:
        require_same_simulator(source, identity)
    if theirs.get("coordinates") and not store.attributes.get("interpolated"):
        store.annotate(interpolated=True)


def require_same_simulator(source: Store, identity: Mapping[str, Any]) -> None:
    theirs = source.attributes.get("simulator")
    if not (theirs and theirs["function"] and identity["function"]):
        return
    if changes := differences(theirs, {**identity, "coordinates": {}}):
        raise InputError(
            f"the simulator has changed since it filled the table {source.layout.root}: {'; '.join(changes)}. If that "
            "does not alter results, run again with --keep-runs. If it does, remove `table`, or first run that "
            "campaign with --fresh."
        )


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """A new case, with its own file and coordinates, is no change."""
    changes = []
    if old["function"] != new["function"]:
        changes.append(f"it is now {new['function'] or 'gone'}, not {old['function']}")
    elif old.get("setup") != new.get("setup"):
        changes.append("its templates make other files, or its Dakota variables come in another order")
    for name in sorted({*old["code"], *new["code"]}):
        if old["code"].get(name) != new["code"].get(name):
            what = "is new" if name not in old["code"] else "differs" if name in new["code"] else "is no longer used"
            changes.append(f"{name} {what}")
    changes += [f"{n} differs" for n, known in old["case_files"].items() if new["case_files"].get(n, known) != known]
    if any(new["coordinates"].get(case, known) != known for case, known in old["coordinates"].items()):
        changes.append(_OTHER_COORDINATES)
    return changes
