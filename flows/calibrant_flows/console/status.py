"""What `status` prints."""

from collections.abc import Mapping, Sequence
from typing import Any

from calibrant.report.display import headline
from calibrant_flows.console.tables import console, show_table

_FAILURES_SHOWN = 5


def show_status(state: Mapping[str, Any]) -> None:
    """Print a campaign's progress, jobs and failures, from what `status --json` would give."""
    out = console()
    pending = f", {state['pending']} pending" if state["pending"] else ""
    out.print(headline(state) + pending)
    if "driver" in state:
        out.print(f"Driver: {state['driver']}")
    if state["stage"]:
        out.print(f"Stage: {state.get('progress', state['stage'])}")
    if "error" in state:
        out.print(f"Stopped: {state['error']}")
    if state["status"] in ("interrupted", "failed"):
        out.print("`calibrant resume` carries it on.")
    if state["status"] == "waiting":
        out.print("`calibrant ask` lists the runs to make by hand, or carries it on once they are told.")

    if state["jobs"]:
        out.print()
        _show_jobs(state["jobs"])
    _show_failures(state["failures"])
    if state["runs"]["failed"] > 1:
        out.print()
        show_table(["failed", "reason"], [[str(count), reason] for reason, count in state["failure_counts"].items()])


def _show_jobs(jobs: Sequence[Mapping[str, Any]]) -> None:
    """Print a row for each batch job: its state, its workers, and the scheduler's reason if it waits."""
    rows = []
    for job in jobs:
        workers = "driver" if job.get("driver") else str(job.get("workers", ""))
        rows.append([job["id"], job["state"], workers, job["reason"]])
    show_table(["job", "state", "workers", "reason"], rows)


def _show_failures(failures: Sequence[Mapping[str, Any]]) -> None:
    """Print one failed run, with its inputs, for each of the first few distinct reasons."""
    out = console()
    by_reason = {failure["reason"]: failure for failure in failures}
    for failure in list(by_reason.values())[:_FAILURES_SHOWN]:
        inputs = ", ".join(f"{name}={value!r}" for name, value in failure["inputs"].items())
        out.print(f"\nRun {failure['run']} failed ({inputs}):\n{failure['reason']}")
        if "folder" in failure:
            out.print(f"Its folder is {failure['folder']}")
