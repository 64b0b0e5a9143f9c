"""What `check` read, and what it found."""

import numpy as np

from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.observations import Output, describe
from calibrant.durations import spoken
from calibrant_flows.check import Findings
from calibrant_flows.console.tables import console, show_table
from calibrant_flows.methods.catalogue import flow_of

_EXPERIMENTS_SHOWN = 12
_ROUNDS_NEEDED = 5


def show_campaign(campaign: Campaign) -> None:
    out, space = console(), campaign.space
    out.print(f"{campaign.path}: method {campaign.keys.method.name}, simulator {campaign.keys.simulator}\n")
    drawn = {name: f"{len(own):,} given draws" for one in campaign.samples for name, own in one.draws.items()}
    rows = [
        [axis.name, drawn.get(axis.name, str(axis.prior)), "{:.4g} to {:.4g}".format(*axis.prior.design_range())]
        for axis in space.axes
    ]
    rows += [[name, f"fixed at {value:g}", ""] for name, value in space.fixed.items()]
    show_table(["parameter", "prior", "range"], rows)
    if space.constraints:
        out.print(f"The constraints leave {space.feasible_share:.1%} of the prior.")
    out.print()
    rows = []
    for experiment in campaign.experiments[:_EXPERIMENTS_SHOWN]:
        along, controls = experiment.coordinates, describe(experiment.controls)
        span = "" if along is None else f"{len(along)} from {along[0]:g} to {along[-1]:g}"
        rows.append([experiment.name, controls if controls != experiment.name else "", span])
    show_table(["experiment", "controls" * any(row[1] for row in rows), campaign.coordinate or ""], rows)
    if (more := len(campaign.experiments) - _EXPERIMENTS_SHOWN) > 0:
        out.print(f"and {more} more")
    out.print()
    show_table(["output", "measured", "noise"], [_output_row(output, campaign) for output in campaign.outputs])
    out.print()


def show_findings(campaign: Campaign, found: Findings) -> None:
    out = console()
    if found.table:
        out.print("The table holds {} runs, of which {} failed.".format(*found.table))
    if found.node:
        out.print(f"A job started on {found.node}, and imported the simulator.")
    if found.inputs is not None and found.outputs is not None:
        out.print(f"The run at {describe(found.inputs)} is stored. It gave:")
        for name, values in found.outputs.items():
            span = (
                f"{values.size} values from {values.min():.6g} to {values.max():.6g}"
                if values.ndim
                else f"{values:.6g}"
            )
            out.print(f"  {name}: {span}")
    if not found.runs:
        out.print("The campaign makes no run of its own.")
        return
    count = f"{campaign.method.run_count_is} {found.runs:,} simulator runs"
    if found.seconds is None:
        out.print(f"The campaign takes {count}. Set `duration` under [simulator] to see their core-hours.")
        return
    hours = found.runs * found.seconds * found.cores_per_run / 3600
    wall = -(-found.runs // found.slots) * found.seconds
    out.print(
        f"The campaign takes {count} of {spoken(found.seconds)}: {hours:,.{0 if hours >= 10 else 3}f} core-hours, "
        f"or about {spoken(wall)} at {found.slots} at a time."
    )


def show_batch(campaign: Campaign, slots: int) -> None:
    """Rounds wait for their slowest run, so a batch smaller than the cluster leaves cores idle."""
    round_sizes = flow_of(campaign).round_sizes
    if round_sizes is None:
        return
    size = round_sizes(campaign)
    if size.initial == size.budget:
        return
    out, rounds = console(), -(-(size.budget - size.initial) // slots)
    if size.batch == slots:
        out.print(f"batch = {slots} fills the cluster.")
        return
    out.print(f"To fill the cluster, set batch = {slots} under [method]; it is {size.batch} now.")
    if rounds < _ROUNDS_NEEDED:
        out.print(
            f"Most campaigns need {_ROUNDS_NEEDED} rounds or more, "
            f"so then raise budget to {size.initial + _ROUNDS_NEEDED * slots}."
        )


def _output_row(output: Output, campaign: Campaign) -> list[str]:
    measured, columns = output.measured, campaign.columns
    if measured is None:
        return [output.name, "no; only predicted", "none, so its column is unused" * (output.name in columns)]
    values, sd = output.backward(measured.values), measured.noise.sd
    kind = "scalar" if measured.coordinate is None else "spectrum (dB)" if output.spectrum else "curve"
    noise = f"sd {sd[0]:g}" if np.ptp(sd) == 0 else f"sd {sd.min():.4g} to {sd.max():.4g}"
    noise = f"estimated as {measured.noise.estimated}" if measured.noise.estimated else noise
    if (reference := campaign.reference) and output.name in [one.name for one in reference.outputs]:
        noise = f"identified from {len(reference.experiments)} experiments, on {reference.components} components"
    noise += ", correlated" * bool(measured.noise.blocks) + ", on the logarithm" * (output.transform == "log")
    return [output.name, f"{len(values)} {kind} values, {values.min():.6g} to {values.max():.6g}", noise]
