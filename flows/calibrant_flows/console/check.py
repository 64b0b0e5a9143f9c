"""What `check` prints: the campaign as it was read, and what trying it showed."""

import math

import numpy as np

from calibrant.arrays import Array
from calibrant.checks.fit.advice import declaring_advice, origin_advice
from calibrant.checks.noisy_simulator import Noticed
from calibrant.config.campaign import Campaign
from calibrant.durations import format_duration
from calibrant.io.tables.account import Account
from calibrant.learn.rounds import FEWEST_ROUNDS, Sizes
from calibrant.model.data.measurements import Measured, Noise, Output, describe_inputs
from calibrant.simulators.coordinates.frame import Frame
from calibrant.simulators.outputs import RunFailure
from calibrant_flows.check import Findings
from calibrant_flows.console.accounts import show_accounts
from calibrant_flows.console.tables import console, show_table
from calibrant_flows.cost import estimate_cost

_EXPERIMENTS_SHOWN = 12


def show_campaign(campaign: Campaign, accounts: list[Account]) -> None:
    """Print the files, parameters, experiments and outputs as they were read, so that a misreading can be spotted."""
    out = console()
    out.print(f"{campaign.path}: method {campaign.method.name}, simulator {campaign.describe_simulator()}\n")
    show_accounts(accounts)
    if campaign.frame.origin:
        advice = origin_advice(campaign)
        out.print(f"'{campaign.frame.dated}' is counted in days from the origin {campaign.frame.origin}. {advice}\n")
    _show_parameters(campaign)
    out.print()
    _show_experiments(campaign)
    out.print()
    if fidelity := campaign.simulator.fidelity:
        levels = fidelity.levels()
        costs = [f"{level.cost:.3g}" if fidelity.costs else "to be timed" for level in levels]
        show_table(
            [fidelity.name, "cost of a run"], [[str(level), cost] for level, cost in zip(levels, costs, strict=True)]
        )
        out.print()
    show_table(["output", "measured", "noise"], [_output_row(output, campaign) for output in campaign.data.outputs])
    out.print()


def show_findings(campaign: Campaign, findings: Findings) -> None:
    """Print what the table, the trial job and the trial run gave, and what the campaign is expected to cost."""
    out = console()
    show_accounts(findings.accounts)
    if findings.table_runs:
        out.print(f"The table holds {findings.table_runs} runs, of which {findings.table_failures} failed.")
    if findings.node:
        out.print(f"A job started on {findings.node}, and imported the simulator.")
    if findings.inputs is not None and findings.outputs is not None:
        out.print(f"The run at {describe_inputs(findings.inputs)} is stored. It gave:")
        for name, values in findings.outputs.items():
            if values.ndim:
                out.print(f"  {name}: {values.size} values from {values.min():.6g} to {values.max():.6g}")
            else:
                out.print(f"  {name}: {values:.6g}")
        _warn_of_impossible_values(campaign, findings.outputs)
        if not findings.owes_a_run:
            _show_repeat(campaign, findings.repeat)
    if findings.owes_a_run:
        out.print("A trial run is written down. `calibrant ask` lists it; once it is told, check again to see it.")
    out.print(_cost_sentence(campaign, findings))


def _show_repeat(campaign: Campaign, repeat: list[Noticed] | None) -> None:
    """Say how far a repeat of the trial run differed; or offer one, if none was made."""
    out = console()
    if repeat is None:
        if campaign.simulator.exists:
            out.print("To see whether the simulator scatters, add --repeat, which makes that run once more.")
        return

    differing = [noticed for noticed in repeat if noticed.share > 0]
    for noticed in differing:
        out.print(f"A repeat of that run shows '{noticed.output}' to scatter by {noticed.share:.2g} times its noise.")
    if not differing and campaign.stochastic:
        out.print("A repeat with another seed gave the same. If the simulator is random, have it use its `seed`.")
    elif not differing:
        out.print("A repeat of that run gave the same.")
    elif not campaign.stochastic and any(noticed.matters for noticed in differing):
        out.print(f"warning, noisy-simulator: {declaring_advice(campaign)}", style="yellow")


def _warn_of_impossible_values(campaign: Campaign, run: dict[str, Array]) -> None:
    """Say if the trial run's values could not give the counts that were measured."""
    try:
        campaign.data.require_possible(run)
    except RunFailure as failure:
        console().print(f"warning: {failure}. Runs like this one cannot be used. Mend the simulator, or the priors.")


def show_batch(campaign: Campaign, findings: Findings) -> None:
    """Say whether a round fills the cluster, and if not, how it could.

    Each round waits for all of the one before, so a batch smaller than the cluster leaves cores idle.
    """
    sizes = findings.sizes
    slots = findings.allocation.slots
    if sizes is None or sizes.initial >= sizes.budget or campaign.options.asynchronous:
        return

    out = console()
    if sizes.batch >= slots:
        out.print(f"A round has {sizes.batch} runs, which fills the cluster's {slots} slots.")
        return

    out.print(
        f"A round has {sizes.batch} runs, which leaves {slots - sizes.batch} of the cluster's {slots} slots idle."
    )
    needed = sizes.initial + FEWEST_ROUNDS * slots
    out.print(f"To fill it, set batch = {math.ceil(slots / findings.runs_per_unit)} under [method].")
    if sizes.budget < needed:
        budget = math.ceil(needed / findings.runs_per_unit)
        out.print(f"Most campaigns need {FEWEST_ROUNDS} rounds or more, so then raise budget to {budget}.")


def _show_parameters(campaign: Campaign) -> None:
    """Print each estimated quantity's prior and the range in which runs are placed, then the fixed parameters."""
    prior = campaign.prior
    priors = {axis.name: str(axis.prior) for axis in prior.axes}
    for samples in campaign.samples:
        for name, draws in samples.draws.items():
            priors[name] = f"{len(draws):,} given draws"
    for earlier in campaign.earlier:
        for name, marginal in zip(earlier.density.names, earlier.density.marginals, strict=True):
            priors[name] = f"draws of '{earlier.label}', on [{marginal.lower:g}, {marginal.upper:g}]"
    hyperpriors = campaign.prior.specimens.hyperpriors
    for population in campaign.prior.populations:
        described = f"a {population.prior.kind} population" if population.is_estimated else priors[population.name]
        priors[population.name] = f"{described}, for each {population.per} of {len(population.labels)}"

    rows = []
    for axis in prior.axes:
        lowest, highest = prior.design_range(axis)
        rows.append([axis.name, priors[axis.name], f"{lowest:.4g} to {highest:.4g}"])
    rows += [[name, str(marginal), ""] for name, marginal in hyperpriors.items()]
    for name, value in prior.fixed.items():
        rows.append([name, f"fixed at {value:g}", ""])
    show_table(["parameter", "prior", "range"], rows)
    for first, second, correlation in campaign.correlations:
        console().print(f"{first} and {second} are correlated by {correlation:g}.")
    for earlier in campaign.earlier:
        density = earlier.density
        told_apart, _ = density.told_apart
        console().print(
            f"The {len(density.draws):,} draws of '{earlier.label}' are described by {density.component_count} normal "
            f"component(s). Of those held out, {told_apart:.0%} can be told from the fit's own; 50% is chance."
        )
    if prior.constraints:
        console().print(f"The constraints leave {prior.feasible_share:.1%} of the prior.")


def _show_experiments(campaign: Campaign) -> None:
    """Print the first few experiments, with their controls and the span of their coordinates."""
    rows = []
    for experiment in campaign.data.experiments[:_EXPERIMENTS_SHOWN]:
        controls = describe_inputs(experiment.controls)
        if controls == experiment.name:  # An experiment without a label is named by its controls.
            controls = ""
        span = "" if experiment.coordinates is None else _describe_span(campaign.frame, experiment.coordinates)
        rows.append([experiment.name, controls, span])

    has_controls = any(controls for _, controls, _ in rows)
    show_table(["experiment", "controls" if has_controls else "", ", ".join(campaign.frame.names)], rows)
    not_shown = len(campaign.data.experiments) - len(rows)
    if not_shown:
        console().print(f"and {not_shown} more")


def _describe_span(frame: Frame, coordinates: Array) -> str:
    """Say how many points an experiment has, and where they lie."""
    if frame.is_path:
        legs = frame.place_array[coordinates.astype(int), 0]
        return f"{len(coordinates)} along a path of {len(np.unique(legs))} legs"
    if frame.places:
        return f"{len(coordinates)} points"

    span = f"{len(coordinates)} from {coordinates[0]:g} to {coordinates[-1]:g}"
    if frame.dated:
        first, last = frame.shown(coordinates[[0, -1]])[frame.dated]
        span += f" days: {first} to {last}"
    return span


def _output_row(output: Output, campaign: Campaign) -> list[str]:
    """Return an output's name, a description of its measured values, and one of their noise."""
    measured = output.measured
    if measured is None:
        note = "none, so its column is unused" if output.name in campaign.columns else ""
        return [output.name, "no; only predicted", note]

    if measured.coordinate is None:
        kind = "scalar"
    elif output.spectrum:
        kind = "spectrum (dB)"
    else:
        kind = "curve"
    values = output.backward(measured.values)  # On the user's scale.
    description = f"{len(values)} {kind} values, {values.min():.6g} to {values.max():.6g}"
    if measured.censored is not None:
        counts = {"below": np.sum(measured.censored < 0), "above": np.sum(measured.censored > 0)}
        description += "".join(f"; {count} censored, {side} a limit" for side, count in counts.items() if count)
    return [output.name, description, _describe_noise(output, measured, campaign)]


def _describe_noise(output: Output, measured: Measured, campaign: Campaign) -> str:
    """Say in a few words how an output's noise is given."""
    noise = measured.noise
    reference = campaign.reference
    if reference and output.name in [identified.name for identified in reference.outputs]:
        words = f"identified from {len(reference.experiments)} experiments, on {reference.components} components"
    elif not noise.is_plain:
        words = _describe_distribution(noise)
    elif noise.estimated:
        words = f"estimated as {noise.estimated}"
    elif np.ptp(noise.sd) == 0:
        words = f"sd {noise.sd[0]:g}"
    else:
        words = f"sd {noise.sd.min():.4g} to {noise.sd.max():.4g}"

    if noise.blocks:
        words += ", correlated"
    if output.transform == "log":
        words += ", on the logarithm"
    return words


def _describe_distribution(noise: Noise) -> str:
    """Name errors that are not plain and normal, with each of their parameters."""
    parameters = {
        "scale": noise.estimated or (noise.sd if noise.sd.any() else None),
        "proportional": noise.proportional,
        **noise.parameters,
        "trials": noise.trials,
    }
    lengths = [("correlation length", length) for length in noise.correlation_lengths]
    parts = [noise.distribution]
    for key, parameter in [*parameters.items(), *lengths]:
        if isinstance(parameter, str):
            parts.append(f"{key} estimated as {parameter}")
        elif parameter is not None and np.ptp(parameter) == 0:
            parts.append(f"{key} {np.min(parameter):g}")
        elif parameter is not None:
            parts.append(f"{key} {np.min(parameter):.4g} to {np.max(parameter):.4g}")
    return ", ".join(parts)


def _cost_sentence(campaign: Campaign, findings: Findings) -> str:
    """Say how many runs the campaign takes and, if a run's duration is known, their core-hours and wall time."""
    if not findings.runs:
        return "The campaign makes no run of its own."
    runs = f"{campaign.method.run_count_is} {findings.runs:,} simulator runs"
    if campaign.simulator.fidelity:
        runs = f"at most the cost of {findings.runs:,} runs at {campaign.level}"
    seconds = findings.seconds_per_run
    if seconds is None:
        return f"The campaign takes {runs}. Set `duration` under [simulator] to see their core-hours."

    core_hours = findings.runs * seconds * findings.cores_per_run / 3600
    sizes = findings.sizes
    if sizes is None or campaign.options.asynchronous:  # All the runs follow each other without a pause.
        sizes = Sizes(initial=findings.runs, batch=1, budget=findings.runs)
    cost = estimate_cost(sizes, findings.allocation, seconds, findings.longest_seconds or seconds)
    rounds = f", in a first design and {cost.rounds} round{'s' if cost.rounds > 1 else ''}" if cost.rounds else ""
    return (
        f"The campaign takes {runs} of {format_duration(seconds)}: {_format_core_hours(core_hours)}.\n"
        f"At {findings.allocation.slots} at a time{rounds}, it takes about {format_duration(cost.wall_seconds)} "
        f"of wall time besides any wait in a queue.\n"
        f"With fits and idle slots, it holds {_format_core_hours(cost.core_hours)}."
    )


def _format_core_hours(hours: float) -> str:
    decimals = 0 if hours >= 10 else 3
    return f"{hours:,.{decimals}f} core-hours"
