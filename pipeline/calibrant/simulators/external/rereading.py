"""Reading the stored runs' result files again when the campaign's way of reading them has changed."""

import logging
import shutil
from dataclasses import replace
from typing import Any

import numpy as np

from calibrant.errors import InputError
from calibrant.hashing import digest
from calibrant.simulators import jobs
from calibrant.simulators.call import Slot
from calibrant.simulators.external.program import Program
from calibrant.simulators.outputs import RunFailure
from calibrant.simulators.process import process_for
from calibrant.store.ledger import DURATION, KEY, PURPOSE, SIMULATOR, STATUS, TABLE, TRIES, Outcome
from calibrant.store.store import Store

log = logging.getLogger(__name__)

_AT_ONCE = 256


def reread(store: Store, program: Program, keep_runs: bool) -> None:
    now = {"readers": program.reading, "outputs": digest(program.outputs)}
    if (known := store.attributes.get("reading")) == now:
        return
    ledger = store.ledger
    own = np.flatnonzero(ledger[PURPOSE] != TABLE).tolist() if known else []
    slots = {row: slot for row in own if (slot := Slot.of(store.layout, ledger[KEY][row])).archive.exists()}
    done = [row for row in own if ledger[STATUS][row] == "done"]
    if (lost := set(done) - set(slots)) and known and known["readers"] != now["readers"] and not keep_runs:
        raise InputError(
            f"the way of reading results has changed, but the result files of {len(lost)} finished runs were not "
            "kept. Run again with one of:\n"
            "  --keep-runs  the change does not alter their values, so keep them as they were read\n"
            "  --fresh      start afresh; the old store is moved aside, not deleted"
        )

    def read(rows: list[int]) -> list[Any]:
        return process_for(program).each(jobs.read_again, [(slots[r], ledger[STATUS][r] == "pending") for r in rows])

    trial = read([row for row in done if row in slots][:10])
    if trial and all(isinstance(answer, RunFailure) for answer in trial):
        raise InputError(f"`results` no longer reads the finished runs, so they are left as they were. {trial[0]}")
    for start in range(0, len(slots), _AT_ONCE):
        rows, outcomes = list(slots)[start : start + _AT_ONCE], {}
        for row, answer in zip(rows, read(rows), strict=True):
            old = Outcome({}, "", ledger[DURATION][row], ledger[TRIES][row], ledger[SIMULATOR][row])
            if answer is None:  # Its archive is damaged, so it has to be made again.
                ledger.reopen(np.array([row]))
            elif not isinstance(answer, RunFailure):
                outcomes[row] = replace(old, values=answer)
            elif ledger[STATUS][row] != "pending":
                outcomes[row] = replace(old, reason=str(answer))
        ledger.record(outcomes)
        for row in (row for row, outcome in outcomes.items() if not outcome.reason and program.keep != "all"):
            shutil.rmtree(slots[row].folder, ignore_errors=True)
    if slots:
        log.info("Read the results of %d runs again.", len(slots))
    # A worker that outlived its driver would still deliver the old reading.
    store.annotate(reading=now, lineage=digest(store.attributes.get("lineage"), now))
