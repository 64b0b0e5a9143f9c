"""`status` and `summary`."""

from collections.abc import Mapping
from typing import Any

from calibrant.campaign.measurements.observations import describe
from calibrant.report.comparison import CLEARLY
from calibrant.report.numbers import (
    ROUGH,
    modes_sentence,
    parameter_table,
    rounded,
    sensitivity_table,
    validation_table,
)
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
    show_table(header, rows, numeric=range(1, 8 + ("least squares" in header)))
    out.print()
    if sentence := modes_sentence(summary):
        out.print(sentence)
    if emulator := summary.get("emulator"):
        name = max(emulator["variance_share"], key=emulator["variance_share"].get)
        share = f"at most {max(emulator['variance_share'][name], 0.001):.1%} of a parameter's variance ({name})"
        early = " More runs would not change the answer, so the campaign stopped early." * emulator["stopped_early"]
        out.print(f"Emulator error: {share}.{early}")
    if chained := summary.get("conditional"):
        out.print("Compensation: {compensation:.0%} of predictions agree between upstream points.".format(**chained))
    if alpha := summary.get("transposition", {}).get("alpha"):
        confidence = summary["transposition"]["confidence"]
        out.print(
            f"MAP of the hyperparameters: {describe(alpha)}; within 5% of the best with confidence {confidence:.0%}."
        )
    if summary.get("outdated"):
        out.print("The campaign has changed since this posterior was found. Run it again.", style="bold yellow")
    for warning in summary["warnings"]:
        out.print(f"warning, {warning['code']}: {warning['message']}", style="yellow")
    if not summary["warnings"] and not summary.get("outdated"):
        out.print("No warnings.")


def show_comparison(comparison: Mapping[str, Any]) -> None:
    out, campaigns, differences = console(), comparison["campaigns"], comparison["differences"]

    def cell(row: Mapping[str, Any] | None) -> str:
        mark = "" if not row or "clear" not in row else " *" if row["clear"] else "  "
        return f"{rounded(row['mean'], row['sd'])} ± {rounded(row['sd'], row['sd'])}{mark}" if row else ""

    columns = []
    for name, summary in campaigns.items():
        columns.append((name, summary["parameters"]))
        columns += [("difference", differences[name])] if name in differences else []
    names = dict.fromkeys(name for summary in campaigns.values() for name in summary["parameters"])
    rows = [[name, *(cell(column.get(name)) for _, column in columns)] for name in names]
    show_table(["parameter", *(title for title, _ in columns)], rows, numeric=range(1, len(columns) + 1))
    out.print(f"\nMeans ± sds. A * marks a difference from the first campaign of over {CLEARLY:g} sds.\n")
    if ranking := comparison["ranking"]:
        rows = [[one["campaign"], f"{one['log_evidence']:.1f}", f"{one['probability']:.1%}"] for one in ranking]
        show_table(["campaign", "log evidence", "probability"], rows, numeric=range(1, 3))
    else:
        out.print("They are not ranked: that takes the same measurements, and an evidence for each.")
    for name, summary in campaigns.items():
        if summary.get("outdated") or not summary["parameters"]:
            out.print(f"{name}: its posterior is missing or out of date. Run it.", style="bold yellow")
        for warning in summary["warnings"]:
            out.print(f"{name}: warning, {warning['code']}: {warning['message']}", style="yellow")


def show_validation(found: Mapping[str, Any]) -> None:
    show_table(*validation_table(found), numeric=range(1, 6))
    console().print(f"\nEach experiment predicted from the others, against the {found['against']}. ")
    console().print("Honest intervals give a quantile near 90%, and hold about 95%.")


def show_sensitivity(found: Mapping[str, Any]) -> None:
    out = console()
    for name, one in found["outputs"].items():
        trust = (
            f"; its emulator explains {one['emulator_explains']:.0%} of left-out runs"
            if "emulator_explains" in one
            else ""
        )
        out.print(f"{name}, on {one['runs']} runs{trust}")
        show_table(*sensitivity_table(one["parameters"]), numeric=range(1, 5))
        out.print()
    out.print(f"From the most influential to the least: {', '.join(found['ranking'])}.")
    if found["rough"]:
        out.print(ROUGH, style="yellow")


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
