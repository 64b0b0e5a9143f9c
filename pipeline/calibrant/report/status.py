"""How far a campaign has come, read safely beside its driver."""

from collections import Counter
from typing import Any

import numpy as np

from calibrant.errors import DamagedError
from calibrant.store.attempts import last_attempt
from calibrant.store.layout import Layout
from calibrant.store.ledger import KEY, PURPOSE, REASON, STATUS, TABLE, Ledger, is_counted
from calibrant.store.records import read_record
from calibrant.store.store import Store

FAILURES_LISTED = 100


def progress(layout: Layout) -> dict[str, Any]:
    """What `calibrant status --json` prints, but for what only the batch scheduler knows."""
    state: dict[str, Any] = {"status": "not-started", "method": None, "runs": {"done": 0, "failed": 0}}
    state |= {"pending": 0, "stage": None, "seconds_left": None, "failures": [], "jobs": []}
    if not layout.exists:
        return state
    # Before the ledger: a run that is folded between the two reads is then seen twice rather than never.
    saved = _inbox_reasons(layout)
    attempt = last_attempt(layout)
    store = Store(layout)
    state |= _runs(store.ledger, saved) | {"method": store.attributes.get("method")}
    if attempt is None:
        return state | {"status": "complete" if "result" in store.attributes else "not-started"}
    state["status"] = attempt.status if attempt.status in ("running", "complete", "failed") else "interrupted"
    if attempt.error:
        state["error"] = attempt.error
    if attempt.status != "complete" and attempt.stages:
        state["stage"] = attempt.stages[-1].name
    if attempt.status == "running":
        state |= {"driver": str(attempt.process), "jobs": attempt.jobs}
        if attempt.stages:
            state |= {"progress": str(attempt.stages[-1]), "seconds_left": attempt.stages[-1].seconds_left}
    return state


def _inbox_reasons(layout: Layout) -> dict[str, str]:
    reasons = {}
    for path in layout.inbox.glob("*.npz"):
        try:
            if record := read_record(path):
                reasons[record["key"]] = record["outcome"]["reason"]
        except DamagedError:
            continue
    return reasons


def _runs(ledger: Ledger, saved: dict[str, str]) -> dict[str, Any]:
    status, own = ledger[STATUS].copy(), is_counted(ledger)
    late = {row: reason for key, reason in saved.items() if (row := ledger.row_of(key)) is not None}
    for row, reason in late.items():
        status[row] = "failed" if reason else "done"
    failed = np.flatnonzero(own & (status == "failed")).tolist()
    reasons = {row: late.get(row) or ledger[REASON][row] for row in failed}
    return {
        "runs": {"done": int(np.sum(own & (status == "done"))), "failed": len(failed)},
        **({"imported": count} if (count := int(np.sum((ledger[PURPOSE] == TABLE) & (status != "withdrawn")))) else {}),
        "pending": int(np.sum(own & (status == "pending"))),
        "failures": [
            {"run": row, "reason": reasons[row], "inputs": ledger.inputs(row), **_folder(ledger, row)}
            for row in failed[:FAILURES_LISTED]
        ],
        "failure_counts": dict(Counter(reason.split("\n")[0] for reason in reasons.values()).most_common(20)),
    }


def _folder(ledger: Ledger, row: int) -> dict[str, str]:
    folder = ledger.layout.run_folders / ledger[KEY][row]
    return {"folder": str(folder)} if folder.is_dir() else {}
