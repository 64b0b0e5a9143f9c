"""The truth of a numerical experiment: chosen values, and the simulator's outputs there.

Calibrating on measurements that are made up from it shows what a campaign can recover.
"""

from collections.abc import Mapping

import numpy as np

from calibrant.arrays import Array
from calibrant.config.synthetic.writing import Truth
from calibrant.errors import CampaignError, InputError, suggest
from calibrant.learn.design.plan import write_down
from calibrant.learn.problem import Problem
from calibrant.model.data.measurements import Output, describe_inputs
from calibrant.simulators.outputs import output_at
from calibrant.simulators.runs import Simulate
from calibrant.store.ledger import PREDICTION, REASON, STATUS, Ledger
from calibrant.studies.synthetic_specimens import with_drawn_specimens

# The mean over seeds is taken from so many runs of each experiment, which leaves a quarter of their scatter.
_REPLICATES = 16


def chosen_values(
    problem: Problem, set_values: Mapping[str, float], estimates: Mapping[str, Mapping[str, float]], seed: int = 0
) -> Array:
    """Return the true value of each estimated quantity. Raises `InputError` if the priors rule the values out.

    `set_values` are the user's. The rest are medians, to six digits: of the last posterior, whose summary by name is
    in `estimates`, or else of their priors. Specimens are drawn with the `seed`, and follow in the row.
    """
    prior = problem.prior
    specimens = problem.prior.specimens
    priors = {axis.name: axis.prior for axis in prior.axes} | specimens.hyperpriors
    settable = dict(priors)
    for population in specimens.populations:
        settable |= dict.fromkeys(population.specimen_names, settable.pop(population.name))

    for name, value in set_values.items():
        if name not in settable:
            raise InputError(f"--set {name}: the campaign does not estimate this. {suggest(name, settable)}")
        if not settable[name].lower <= value <= settable[name].upper:
            raise InputError(f"--set {name}: this lies outside the priors: {settable[name]}. Choose a value within.")
        if name in problem.simulator.integers and value % 1:
            raise InputError(f"--set {name}: this must be a whole number.")

    chosen = {}
    for name, marginal in priors.items():
        median = estimates.get(name, {}).get("q50", float(marginal.quantile(np.array(0.5))))
        chosen[name] = float(f"{median:.6g}")
    chosen |= set_values
    if specimens.populations:
        return with_drawn_specimens(specimens, chosen, seed)

    values = prior.rounded(np.array(list(chosen.values())))
    if not prior.allows(values[None])[0]:
        described = describe_inputs(dict(zip(prior.names, values.tolist(), strict=True)))
        message = "lies outside the priors or constraints, so it could never be recovered. Choose others."
        raise InputError(f"{described} {message}")
    return values


def values_of_experiments(problem: Problem, values: Array) -> Array:
    """Return each experiment's true values (experiments, axes), from what `chosen_values` gives."""
    own = problem.prior.specimens.of_experiments(values)
    return np.broadcast_to(own, (len(problem.data.experiments), own.shape[1]))


def by_simulator(problem: Problem, values: Array, ledger: Ledger, simulate: Simulate, seed: int) -> Truth:
    """Run every experiment at the true values, and return a function that reads the outputs of those runs.

    Under physical scatter, each `seed` gives other realisations. Numerical scatter is averaged over some replicates.
    """
    by_experiment = zip(values_of_experiments(problem, values), problem.data.experiments, strict=True)
    inputs = [{**problem.prior.inputs(own), **experiment.controls} for own, experiment in by_experiment]
    context: tuple[object, ...] = (PREDICTION, list(problem.data.grids.values()))
    if problem.stochastic == "physical":
        context += (seed,)
    replicates = _REPLICATES if problem.stochastic == "numerical" else 1
    rows = write_down(problem, ledger, inputs * replicates, PREDICTION, context)
    simulate(rows, lambda row: problem.data.grids[problem.case_of_run(ledger.inputs(row))])

    failed_rows = rows[ledger[STATUS][rows] != "done"]
    if len(failed_rows):
        row = failed_rows[0]
        raise CampaignError(f"the run at {describe_inputs(ledger.inputs(row))} failed:\n{ledger[REASON][row]}")

    distinct_rows = np.unique(rows)
    runs_by_row = dict(zip(distinct_rows.tolist(), ledger.outputs(distinct_rows), strict=True))

    def truth(output: Output, coordinates: Array | None, experiment: int) -> Array:
        runs = [runs_by_row[row] for row in rows[experiment :: len(inputs)]]
        return np.asarray(
            np.mean([output_at(run, output.name, problem.data.coordinate, coordinates) for run in runs], axis=0)
        )

    return truth
