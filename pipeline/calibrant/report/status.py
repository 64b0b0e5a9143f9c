"""How far a campaign has come, read safely beside its driver."""

from typing import Any

import numpy as np

from calibrant.errors import DamagedError
from calibrant.simulators.reasons import count_reasons
from calibrant.store.attempts import Attempt, last_attempt
from calibrant.store.layout import Layout
from calibrant.store.ledger import KEY, PURPOSE, REASON, STATUS, TABLE, Ledger, is_counted
from calibrant.store.records import read_record
from calibrant.store.store import Store

FAILURES_LISTED = 100
_REASONS_COUNTED = 20


def progress(layout: Layout) -> dict[str, Any]:
    """Return what `calibrant status --json` prints, but for what only the batch scheduler knows."""
    state: dict[str, Any] = {
        "status": "not-started",
        "method": None,
        "runs": {"done": 0, "failed": 0},
        "pending": 0,
        "stage": None,
        "seconds_left": None,
        "failures": [],
        "jobs": [],
    }
    if not layout.exists:
        return state

    # Workers save runs in the inbox, from where the driver moves them to the ledger. The inbox is read first, so that
    # a run that moves between the two reads is seen twice rather than never.
    in_inbox = _inbox_reasons(layout)
    attempt = last_attempt(layout)
    store = Store(layout)
    state |= _count_runs(store.ledger, in_inbox, _unusable_runs(store))
    state["method"] = store.attributes.get("method")
    if attempt is not None:
        state |= _describe_attempt(attempt)
    elif "result" in store.attributes:
        state["status"] = "complete"
    return state


def _describe_attempt(attempt: Attempt) -> dict[str, Any]:
    """Return the status, the stage and any error of the last driver; while it runs, also its jobs and time left."""
    # A driver that was killed, or has handed over, counts as interrupted too.
    was_cut_short = attempt.status not in ("running", "complete", "failed", "waiting")
    state: dict[str, Any] = {"status": "interrupted" if was_cut_short else attempt.status}
    if attempt.error:
        state["error"] = attempt.error

    stage = attempt.stages[-1] if attempt.stages else None
    if stage is not None and attempt.status != "complete":
        state["stage"] = stage.name
    if attempt.status == "running":
        state["driver"] = str(attempt.process)
        state["jobs"] = attempt.jobs
        if stage is not None:
            state["progress"] = str(stage)
            state["seconds_left"] = stage.seconds_left
    return state


def _inbox_reasons(layout: Layout) -> dict[str, str]:
    """Return by its key why each run in the inbox failed. The reason is empty for a run that worked."""
    reasons = {}
    for path in layout.inbox.glob("*.npz"):
        try:
            record = read_record(path)
        except DamagedError:
            continue
        if record:  # The driver may have taken it meanwhile.
            reasons[record["key"]] = record["outcome"]["reason"]
    return reasons


def _unusable_runs(store: Store) -> dict[int, str]:
    """Return by its row why each finished run was of no use to the result, unless an edited campaign was run since."""
    result = store.attributes.get("result", {})
    last_run = store.attributes.get("digest", result.get("digest"))
    if result.get("digest") != last_run:
        return {}
    return {int(row): reason for row, reason in result.get("unusable_runs", {}).items()}


def _count_runs(ledger: Ledger, in_inbox: dict[str, str], unusable: dict[int, str]) -> dict[str, Any]:
    """Count the campaign's runs by their status, and list its failures.

    Runs `in_inbox` count as ended, and those that finished but are `unusable` as failed.
    """
    status = ledger[STATUS].copy()
    later_reasons = {}
    for unusable_row, reason in unusable.items():
        if unusable_row < len(status) and status[unusable_row] == "done":
            status[unusable_row] = "failed"
            later_reasons[unusable_row] = reason
    for key, reason in in_inbox.items():
        row = ledger.row_of(key)
        if row is not None:
            status[row] = "failed" if reason else "done"
            later_reasons[row] = reason

    counted = is_counted(ledger)
    failed_rows = np.flatnonzero(counted & (status == "failed")).tolist()
    reasons = {row: later_reasons.get(row) or ledger[REASON][row] for row in failed_rows}
    imported = int(np.sum((ledger[PURPOSE] == TABLE) & (status != "withdrawn")))

    counts: dict[str, Any] = {"runs": {"done": int(np.sum(counted & (status == "done"))), "failed": len(failed_rows)}}
    if imported:
        counts["imported"] = imported
    counts["pending"] = int(np.sum(counted & (status == "pending")))
    counts["failures"] = [_describe_failure(ledger, row, reasons[row]) for row in failed_rows[:FAILURES_LISTED]]
    counts["failure_counts"] = dict(list(count_reasons(reasons.values()).items())[:_REASONS_COUNTED])
    return counts


def _describe_failure(ledger: Ledger, row: int, reason: str) -> dict[str, Any]:
    """Return a failed run's number, reason and inputs, and its working folder if that was kept."""
    failure = {"run": row, "reason": reason, "inputs": ledger.inputs(row)}
    folder = ledger.layout.run_folders / ledger[KEY][row]
    if folder.is_dir():
        failure["folder"] = str(folder)
    return failure
