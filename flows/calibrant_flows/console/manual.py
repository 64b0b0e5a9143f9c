"""What `ask` and `tell` say on standard error."""

import sys
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from calibrant import spelling
from calibrant.arrays import Array
from calibrant.config.campaign import Campaign
from calibrant.io.manual.asking import AskedRun, manual_program
from calibrant.io.manual.telling import Receipt
from calibrant.report.result import Result
from calibrant.report.status import progress
from calibrant.store.layout import Layout
from calibrant.store.ledger import PREDICTION, REFERENCE, REPEAT, SCREENING, UNCOUNTED_PURPOSES
from calibrant_flows.methods.catalogue import flow_of

# More values or runs than this are given by their range, or cut short.
_MOST_LISTED = 30
_MOST_GRIDS_DESCRIBED = 5

_AIMS = {
    "design": "to fill the priors",
    PREDICTION: "for a prediction or made-up measurements",
    REFERENCE: "for the reference experiments",
    SCREENING: "for a study of sensitivity",
    REPEAT: "as a repeat",
}


def show_owed(campaign: Campaign, runs: Sequence[AskedRun]) -> None:
    """Say where the campaign stands, how many runs it is owed, and what each must give."""
    lines = list(_standing(campaign))
    if runs:
        aims = Counter(_AIMS.get(run.purpose, "to sharpen the posterior") for run in runs)
        reasons = ", ".join(aims) if len(aims) == 1 else ", ".join(f"{count} {aim}" for aim, count in aims.items())
        lines.append(f"{_counted(len(runs))} owed, {reasons}.")
        lines += _wanted_outputs(campaign, runs)
        lines.append(f"Tell any of them by: calibrant tell {spelling.in_shell(campaign.path)} RESULTS")
    else:
        lines.append("No run is owed.")
    print("\n".join(lines), file=sys.stderr)


def show_receipt(campaign: Campaign, receipt: Receipt) -> None:
    """Say what was stored, what was passed over, and what comes next."""
    failed = f", of which {len(receipt.failed)} failed" if receipt.failed else ""
    lines = [f"Stored {_counted(len(receipt.done) + len(receipt.failed))}{failed}."]
    if receipt.replaced:
        lines.append(f"That replaced the earlier results of {_numbers(receipt.replaced)}.")
    if receipt.known:
        lines.append(f"{_counted(len(receipt.known))} had been told before, with the same results.")
    if receipt.blank:
        lines.append(f"No result was given for {_numbers(receipt.blank)}.")
    if receipt.owed:
        lines.append(f"{_counted(len(receipt.owed))} still owed.")
    else:
        lines.append(f"No run is owed now. Carry on by: calibrant ask {spelling.in_shell(campaign.path)}")
    print("\n".join(lines), file=sys.stderr)


def _standing(campaign: Campaign) -> Iterator[str]:
    """Yield sentences on how far the campaign has come; and if it is complete, on its warnings."""
    layout = Layout(campaign.store_path)
    state = progress(layout)
    counts = f"{_counted(state['runs']['done'])} done and {state['runs']['failed']} failed"
    if state["status"] != "complete":
        expected = flow_of(campaign).expected_runs(campaign)
        yield f"The campaign has {counts}, and takes {campaign.method.run_count_is} {expected}."
        return

    yield f"The campaign is complete, with {counts}. See: calibrant summary {spelling.in_shell(campaign.path)}"
    for warning in Result(layout).summary()["warnings"]:
        yield f"warning, {warning['code']}: {warning['message']}"


def _wanted_outputs(campaign: Campaign, runs: Sequence[AskedRun]) -> Iterator[str]:
    """Yield sentences on the outputs that the runs must give, at which coordinates, and in which files."""
    names = []
    for output in campaign.data.outputs:
        stated = campaign.units.get(output.name)
        names.append(f"{output.name} (in {stated.unit})" if stated and stated.unit else output.name)
    yield f"Each must give: {', '.join(names)}."

    runs_by_grid: dict[bytes, list[AskedRun]] = {}
    for run in sorted(runs, key=lambda run: run.purpose in UNCOUNTED_PURPOSES):
        if run.coordinates is not None:
            runs_by_grid.setdefault(run.coordinates.tobytes(), []).append(run)
    for alike in list(runs_by_grid.values())[:_MOST_GRIDS_DESCRIBED]:
        assert alike[0].coordinates is not None
        whose = "Curves" if len(alike) == len(runs) else f"The curves of {_numbers([run.row for run in alike])}"
        yield f"{whose} are needed at {_points(campaign, alike[0].coordinates)}."
    if runs_by_grid:
        yield "Other points serve too, if they span those closely enough to interpolate. --form FILE lists them all."

    files = [reader.file for reader in manual_program(campaign).readers if reader.file]
    if files:
        yield f"A run's folder is read from: {', '.join(dict.fromkeys(files))}."


def _points(campaign: Campaign, coordinates: Array) -> str:
    """Describe the points at which a curve is needed: by their values if they are few, or else by their range."""
    frame = campaign.frame
    if frame.places:
        return f"the {len(coordinates)} measured points of {', '.join(frame.names)}"
    ((name, values),) = frame.shown(coordinates).items()
    texts = [f"{value:.12g}" if isinstance(value, float | np.floating) else str(value) for value in values]
    if len(texts) <= _MOST_LISTED:
        return f"{name} = {', '.join(texts)}"
    return f"{len(texts)} values of {name}, from {texts[0]} to {texts[-1]}"


def _counted(count: int) -> str:
    return "1 run" if count == 1 else f"{count} runs"


def _numbers(rows: Sequence[int]) -> str:
    """Return words like "runs 3, 4, 7", cut short if there are many."""
    listed = ", ".join(map(str, rows[:_MOST_LISTED]))
    more = f" and {len(rows) - _MOST_LISTED} more" if len(rows) > _MOST_LISTED else ""
    return f"{'run' if len(rows) == 1 else 'runs'} {listed}{more}"
