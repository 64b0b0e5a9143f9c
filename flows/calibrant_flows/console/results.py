"""`status` and `summary`."""

from collections.abc import Mapping
from typing import Any

from calibrant.report.numbers import parameter_table
from calibrant_flows.console.tables import console, show_table

_FAILURES_SHOWN = 5


def show_summary(summary: Mapping[str, Any]) -> None:
    out = console()
    cost = f", {summary['evaluations']} likelihood evaluations" if "evaluations" in summary else ""
    out.print(_headline(summary) + cost)
    if not summary["parameters"]:
        out.print("There is no posterior yet.")
        return
    out.print()
    header, rows = parameter_table(summary["parameters"])
    show_table(header, rows, numeric=range(1, 8))
    out.print()
    if emulator := summary.get("emulator"):
        name = max(emulator["shift"], key=emulator["shift"].get)
        share = f"at most {emulator['variance_share'][name]:.1%} of a parameter's variance ({name})"
        early = " More runs would not change the answer, so the campaign stopped early." * emulator["stopped_early"]
        out.print(f"Emulator error: {share}.{early}")
    if summary.get("outdated"):
        out.print("The campaign has changed since this posterior was found. Run it again.", style="bold yellow")
    for warning in summary["warnings"]:
        out.print(f"warning, {warning['code']}: {warning['message']}", style="yellow")
    if not summary["warnings"] and not summary.get("outdated"):
        out.print("No warnings.")


def show_status(state: Mapping[str, Any]) -> None:
    out = console()
    out.print(_headline(state) + (f", {state['pending']} pending" if state["pending"] else ""))
    if "driver" in state:
        out.print(f"Driver: {state['driver']}")
    if state["stage"]:
        out.print(f"Stage: {state.get('progress', state['stage'])}")
    if "error" in state:
        out.print(f"Stopped: {state['error']}")
    if state["status"] in ("interrupted", "failed"):
        out.print("`calibrant resume` carries it on.")
    if state["jobs"]:
        out.print()
        rows = [
            [job["id"], job["state"], "driver" if job.get("driver") else str(job.get("workers", "")), job["reason"]]
            for job in state["jobs"]
        ]
        show_table(["job", "state", "workers", "reason"], rows)
    for failure in list({one["reason"]: one for one in state["failures"]}.values())[:_FAILURES_SHOWN]:
        inputs = ", ".join(f"{name}={value!r}" for name, value in failure["inputs"].items())
        out.print(f"\nRun {failure['run']} failed ({inputs}):\n{failure['reason']}")
        if "folder" in failure:
            out.print(f"Its folder is {failure['folder']}")
    if state["runs"]["failed"] > 1:
        out.print()
        show_table(["failed", "reason"], [[str(count), reason] for reason, count in state["failure_counts"].items()])


def _headline(state: Mapping[str, Any]) -> str:
    method, done = f" ({state['method']})" if state["method"] else "", state["runs"]["done"]
    runs = f"{done} run{'s' * (done != 1)} done, {state['runs']['failed']} failed"
    table = f" ({state['imported']} from the table)" if "imported" in state else ""
    return f"{state['status'].capitalize()}{method}: {runs}{table}"
