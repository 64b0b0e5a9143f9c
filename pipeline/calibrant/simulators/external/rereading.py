"""Reading the stored runs' result files again when the campaign's way of reading them has changed.

Runs go by their rows in the store's ledger of runs. A run's `RunPaths` name its kept folder and its archive of results.
"""

import logging
import shutil
from dataclasses import replace
from typing import Any

import numpy as np

from calibrant import spelling
from calibrant.errors import InputError
from calibrant.hashing import digest
from calibrant.simulators import jobs
from calibrant.simulators.call import RunPaths
from calibrant.simulators.external.program import Program
from calibrant.simulators.outputs import RunFailure
from calibrant.simulators.process import process_for
from calibrant.store.ledger import DURATION, KEY, PURPOSE, SIMULATOR, STATUS, TABLE, TRIES, Ledger, Outcome
from calibrant.store.store import Store

log = logging.getLogger(__name__)

REVISION = 1
"""Raised with each change that may read a result file otherwise. The stored runs are then read again, once."""

# Runs are read and recorded this many at a time, which trades memory against the number of writes.
_BATCH_RUNS = 256
# If this many finished runs all fail to be read, the new way of reading is at fault, and not the runs.
_TRIAL_RUNS = 10


def reread(store: Store, program: Program, keep_runs: bool) -> None:
    """Read the stored runs' result files again, if the readers or the outputs are not those that the store records.

    Raises `InputError` and changes nothing if the new readers fail on the finished runs. It also does so if they cannot
    be applied to some because their files were not kept, unless the user has chosen `keep_runs`.

    Otherwise the new outputs replace the stored ones, and a run whose archive is damaged becomes pending again.
    """
    reading: dict[str, Any] = {"readers": program.reading, "outputs": digest(program.outputs), "revision": REVISION}
    if program.frame.places:
        reading["places"] = program.frame.identity["places"]
    recorded = store.attributes.get("reading")
    if recorded == reading:
        return

    if recorded:
        readers_changed = recorded["readers"] != reading["readers"]
        _require_archives_for_new_places(store, program, recorded)
        _read_stored_runs(store, program, needs_every_run=readers_changed and not keep_runs)

    # A worker that outlived its driver would still deliver the old reading. Workers stamp their runs with the hash
    # `lineage`, so changing it makes the store refuse those runs.
    store.annotate(reading=reading, lineage=digest(store.attributes.get("lineage"), reading))


def _require_archives_for_new_places(store: Store, program: Program, recorded: dict[str, str]) -> None:
    """Raise `InputError` if a field's or a path's points have changed, and some finished run cannot be read again."""
    if recorded.get("places") == program.frame.identity.get("places"):
        return
    ledger = store.ledger
    finished_keys = ledger[KEY][(ledger[PURPOSE] != TABLE) & (ledger[STATUS] == "done")]
    if not all(RunPaths.of(store.layout, key).archive.exists() for key in finished_keys):
        raise InputError(
            "the measured points have changed, and the runs' result files were not kept. Undo that, or run again "
            f"with {spelling.flag('fresh')}; the old store is moved aside, not deleted."
        )


def _read_stored_runs(store: Store, program: Program, needs_every_run: bool) -> None:
    """Read all the runs that have an archive again. With `needs_every_run`, each finished run must have one."""
    ledger = store.ledger
    simulated_rows = np.flatnonzero(ledger[PURPOSE] != TABLE).tolist()
    all_paths = {row: RunPaths.of(store.layout, ledger[KEY][row]) for row in simulated_rows}
    paths_by_row = {row: paths for row, paths in all_paths.items() if paths.archive.exists()}
    finished_rows = [row for row in simulated_rows if ledger[STATUS][row] == "done"]

    # A manual run that was told in a table has no tries, and never had result files.
    had_files = [row for row in finished_rows if ledger[TRIES][row] > 0 or not program.is_manual]
    unarchived_rows = [row for row in had_files if row not in paths_by_row]
    if unarchived_rows and needs_every_run:
        raise InputError(
            f"the way of reading results has changed, but the result files of {len(unarchived_rows)} finished runs "
            "were not kept. Run again with one of:\n"
            f"  {spelling.flag('keep_runs')}  the change does not alter their values, so keep them as they were read\n"
            f"  {spelling.flag('fresh'):<11}  start afresh; the old store is moved aside, not deleted"
        )

    trial_rows = [row for row in finished_rows if row in paths_by_row][:_TRIAL_RUNS]
    trial = _read(program, ledger, trial_rows, paths_by_row)
    if trial and all(isinstance(answer, RunFailure) for answer in trial):
        raise InputError(f"`results` no longer reads the finished runs, so they are left as they were. {trial[0]}")

    archived_rows = list(paths_by_row)
    for start in range(0, len(archived_rows), _BATCH_RUNS):
        _read_and_record(program, ledger, archived_rows[start : start + _BATCH_RUNS], paths_by_row)
    if paths_by_row:
        log.info("Read the results of %d runs again.", len(paths_by_row))


def _read(program: Program, ledger: Ledger, rows: list[int], paths_by_row: dict[int, RunPaths]) -> list[Any]:
    """Return for each row its outputs, or a `RunFailure`, or None if its archive cannot be used.

    The archive of a pending run counts only if the present version of the simulator made it.
    """
    items = [(paths_by_row[row], ledger[STATUS][row] == "pending") for row in rows]
    return process_for(program).map(jobs.read_again, items)


def _read_and_record(program: Program, ledger: Ledger, rows: list[int], paths_by_row: dict[int, RunPaths]) -> None:
    """Read some runs again, and write their new values or reasons for failure into the ledger."""
    outcomes = {}
    for row, answer in zip(rows, _read(program, ledger, rows, paths_by_row), strict=True):
        blank = Outcome({}, "", ledger[DURATION][row], ledger[TRIES][row], ledger[SIMULATOR][row])
        if answer is None:  # Its archive is damaged or outdated, so the run has to be made again.
            ledger.reopen(np.array([row]))
        elif not isinstance(answer, RunFailure):
            outcomes[row] = replace(blank, values=answer)
        elif ledger[STATUS][row] != "pending":
            outcomes[row] = replace(blank, reason=str(answer))
    ledger.record(outcomes)

    if program.keep != "all":
        # A run that had failed only in the reading has no more use for its folder.
        for row, outcome in outcomes.items():
            if not outcome.reason:
                shutil.rmtree(paths_by_row[row].folder, ignore_errors=True)
