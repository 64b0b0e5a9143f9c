"""The steps of `direct`: a first trial, the sampler's target, the predictive, and a record of failures."""

import numpy as np

from calibrant.arrays import Array
from calibrant.checks.failures import RETRIES_ADVICE, failed_runs
from calibrant.checks.warning import ResultWarning
from calibrant.hashing import digest, generator
from calibrant.infer.draws import Posterior
from calibrant.infer.target import Target
from calibrant.learn.design.plan import write_down
from calibrant.learn.problem import Problem
from calibrant.methods.shared.calibration import predictive_values
from calibrant.methods.shared.specimens import describe_experiment
from calibrant.model.forward import Forward
from calibrant.simulators.outputs import RunFailure
from calibrant.simulators.runs import FIRST_RUNS, Runner
from calibrant.store.ledger import REASON, STATUS, Ledger
from calibrant.store.records import Record
from calibrant.store.stages import Stages

VERSION = 1
TYPICAL_EVALUATIONS_PER_AXIS = 7000
"""About how often the sampler evaluates the likelihood for each estimated quantity. It only serves a forecast."""
TYPICAL_EVALUATIONS_WITH_SPECIMENS = 25_000
"""The same in all, however many specimens there are."""

_PREDICTIVE_TASKS = 4
# The posterior is near failures once this share of the chains' evaluations fail. A lower one would blame the few far
# jumps that any chain tries; a higher one would miss a tail that is cut off.
_NEAR_FAILURES = 0.01


def target(problem: Problem) -> Target:
    """Return what the sampler samples: the prior, and a likelihood that runs the simulator on every experiment."""
    depends = (VERSION, problem.simulator.fingerprint, problem.prior, problem.data.experiments, problem.data.measured)
    return Target.of(problem.model, digest("direct", depends))


def try_simulator(problem: Problem, runner: Runner, tries: int = FIRST_RUNS) -> int:
    """Run the first experiment at draws from the prior until one works, and return that run's row in the ledger.

    Raises `CampaignError` if none of the `tries` does.
    """
    prior = problem.prior
    rng = generator(problem.seed, "trial")
    draws = prior.values(prior.draw(FIRST_RUNS, rng))

    failed_rows = []
    for values in draws[:tries]:
        row = _stored_run(problem, runner, values, experiment=0, purpose="trial")
        if runner.store.ledger[STATUS][row] == "done":
            return row
        failed_rows.append(row)
    raise runner.broken_error(failed_rows)


def simulate_predictive(problem: Problem, target: Target, posterior: Posterior, stages: Stages) -> dict[str, Array]:
    """Run the simulator at the predictive's draws, and return each measured output as (rows, measured values)."""
    batches = np.array_split(predictive_values(problem, posterior), _PREDICTIVE_TASKS)
    forward = problem.of_outputs().model.forward
    results = stages.each("predictive", (target.digest, batches), simulate_on_worker, forward, batches)
    by_batch = [result["simulated"] for result in results]
    return {name: np.vstack([simulated[name] for simulated in by_batch]) for name in by_batch[0]}


def failure_warnings(problem: Problem, runner: Runner, posterior: Posterior) -> list[ResultWarning]:
    """Return the warning `failed-runs` if any evaluation failed, with the reason and whether the posterior is near.

    To learn the reasons, it runs the simulator again at a few of the failed values, and stores those runs.
    """
    overall = posterior.counts
    if not overall.failures:
        return []

    of_chains = posterior.chains.counts
    failed_values = of_chains.failed_values or overall.failed_values
    reasons = _reasons_for_failures(problem, runner, failed_values)

    share = of_chains.failures / of_chains.evaluations
    whose = "The"
    if of_chains.by_experiment:
        evaluations, failures = np.transpose(of_chains.by_experiment)
        shares = failures / np.maximum(evaluations, 1)
        share = float(shares.max())
        whose = f"In {describe_experiment(problem, int(shares.argmax()))}, the"

    if len(reasons) < len(failed_values):
        nearness = f"Some worked when they were made again, so they do not depend on the inputs. {RETRIES_ADVICE}"
    elif share > _NEAR_FAILURES:
        nearness = (
            f"{whose} posterior lies near failures: {share:.0%} of the points tried around it failed, and count "
            "as impossible. If they are not, the posterior is cut off there; mend the simulator."
        )
    else:
        nearness = "The posterior lies away from them."
    return [failed_runs(overall.failures, overall.evaluations, reasons, "", nearness)]


def _reasons_for_failures(problem: Problem, runner: Runner, failed_values: list[list[float]]) -> list[str]:
    """Repeat some failed evaluations, and return for each the reason of the first experiment that fails again.

    Evaluations are not stored, so only these runs put the reasons on record.
    """
    reasons = []
    for values in failed_values:
        for experiment in range(len(problem.data.experiments)):
            row = _stored_run(problem, runner, np.array(values), experiment, purpose="failure")
            reason = _reason_against(problem, runner.store.ledger, row)
            if reason:
                reasons.append(reason)
                break
    return reasons


def _reason_against(problem: Problem, ledger: Ledger, row: int) -> str:
    """Return why a stored run failed, or cannot give the counts that were measured; or else an empty text."""
    if ledger[STATUS][row] != "done":
        return str(ledger[REASON][row])
    run = next(ledger.outputs([row]))
    try:
        problem.data.require_possible(run)
    except RunFailure as failure:
        return str(failure)
    return ""


def _stored_run(problem: Problem, runner: Runner, values: Array, experiment: int, purpose: str) -> int:
    """Run one experiment at one row of values, unless that run is stored already, and return its row in the ledger."""
    inputs = {**problem.prior.inputs(values), **problem.data.experiments[experiment].controls}
    coordinates = problem.data.coordinates_for(experiment)
    rows = write_down(problem, runner.store.ledger, [inputs], purpose, coordinates)
    runner.complete(rows, lambda row: coordinates)
    return int(rows[0])


def simulate_on_worker(forward: Forward, values: Array) -> Record:
    return {"simulated": forward.mean(values)}
