"""The steps of `direct`: a first trial, the sampler's target and settings, the predictive, and a record of failures.

The *ledger* is the store's list of runs. A *stage* is a computation whose result is stored for a resumed campaign.
"""

from collections.abc import Sequence

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.checks.caution import Caution
from calibrant.checks.failures import failed_runs
from calibrant.design.plan import write_down
from calibrant.hashing import digest, generator
from calibrant.likelihoods.by_experiment import ByExperiment
from calibrant.likelihoods.exact import ExactLikelihood
from calibrant.methods.shared.calibration import predictive_values
from calibrant.methods.shared.sampling import sampler_settings
from calibrant.methods.shared.specimens import describe_experiment
from calibrant.samplers.job import Settings
from calibrant.samplers.posterior import Posterior
from calibrant.samplers.specimens.tally import ExperimentTally
from calibrant.samplers.target import Target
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


def settings(campaign: Campaign) -> Settings:
    """Return the sampler's settings. They are frugal, since every evaluation runs the simulator."""
    particles = int(np.clip(60 * len(campaign.space.axes), 400, 2000))
    defaults = Settings(particles=particles, particle_tasks=8, moves=(1, 3), chains=8, chain_tasks=4, max_steps=20_000)
    return sampler_settings(campaign, defaults)


def target(campaign: Campaign) -> Target:
    """Return what the sampler samples: the prior, and a likelihood that runs the simulator on every experiment."""
    depends = (VERSION, campaign.simulator.fingerprint, campaign.space, campaign.experiments, campaign.measured)
    return Target(campaign.space, ExactLikelihood(campaign), digest("direct", depends))


def try_simulator(campaign: Campaign, runner: Runner, tries: int = FIRST_RUNS) -> int:
    """Run the first experiment at draws from the prior until one works, and return that run's row in the ledger.

    Raises `CampaignError` if none of the `tries` does.
    """
    space = campaign.space
    rng = generator(campaign.keys.seed, "trial")
    draws = space.values(space.draw(FIRST_RUNS, rng))

    failed_rows = []
    for values in draws[:tries]:
        row = _stored_run(campaign, runner, values, experiment=0, purpose="trial")
        if runner.store.ledger[STATUS][row] == "done":
            return row
        failed_rows.append(row)
    raise runner.broken_error(failed_rows)


def simulate_predictive(campaign: Campaign, target: Target, posterior: Posterior, stages: Stages) -> dict[str, Array]:
    """Run the simulator at the predictive's draws, and return each measured output as (rows, measured values)."""
    batches = np.array_split(predictive_values(campaign, posterior), _PREDICTIVE_TASKS)
    depends = (target.digest, batches, "by name")  # The text stands for the layout of the stage's record.
    results = stages.each("predictive", depends, _simulate_on_worker, target.likelihood, batches)

    by_batch = [result["simulated"] for result in results]
    return {name: np.vstack([simulated[name] for simulated in by_batch]) for name in by_batch[0]}


def failure_cautions(campaign: Campaign, runner: Runner, posterior: Posterior) -> list[Caution]:
    """Return the warning `failed-runs` if any evaluation failed, with the reason and whether the posterior is near.

    To learn the reasons, it runs the simulator again at a few of the failed values, and stores those runs.
    """
    overall = posterior.tally
    if not overall.failures:
        return []

    of_chains = posterior.chains.tally
    failed_values = of_chains.failed_values or overall.failed_values
    reasons = _reasons_for_failures(campaign, runner, failed_values)

    share = of_chains.failures / of_chains.evaluations
    whose = "The"
    if isinstance(of_chains, ExperimentTally):
        shares = of_chains.failing_shares()
        share = float(shares.max())
        whose = f"In {describe_experiment(campaign, int(shares.argmax()))}, the"

    if share > _NEAR_FAILURES:
        nearness = (
            f"{whose} posterior lies near failures: {share:.0%} of the points tried around it failed, and count "
            "as impossible. If they are not, the posterior is cut off there; mend the simulator."
        )
    else:
        nearness = "The posterior lies away from them."
    return [failed_runs(overall.failures, overall.evaluations, reasons, "", nearness)]


def _reasons_for_failures(campaign: Campaign, runner: Runner, failed_values: list[list[float]]) -> list[str]:
    """Repeat some failed evaluations, and return for each the reason of the first experiment that fails again.

    Evaluations are not stored, so only these runs put the reasons on record.
    """
    reasons = []
    for values in failed_values:
        for experiment in range(len(campaign.experiments)):
            row = _stored_run(campaign, runner, np.array(values), experiment, purpose="failure")
            reason = _reason_against(campaign, runner.store.ledger, row)
            if reason:
                reasons.append(reason)
                break
    return reasons


def _reason_against(campaign: Campaign, ledger: Ledger, row: int) -> str:
    """Return why a stored run failed, or cannot give the counts that were measured; or else an empty text."""
    if ledger[STATUS][row] != "done":
        return str(ledger[REASON][row])
    run = next(ledger.outputs([row]))
    try:
        campaign.require_possible(run)
    except RunFailure as failure:
        return str(failure)
    return ""


def _stored_run(campaign: Campaign, runner: Runner, values: Array, experiment: int, purpose: str) -> int:
    """Run one experiment at one row of values, unless that run is stored already, and return its row in the ledger."""
    inputs = {**campaign.space.inputs(values), **campaign.experiments[experiment].controls}
    coordinates = campaign.coordinates_for(experiment)
    rows = write_down(campaign, runner.store.ledger, [inputs], purpose, coordinates)
    runner.complete(rows, lambda row: coordinates)
    return int(rows[0])


def _simulate_on_worker(likelihood: ExactLikelihood | ByExperiment, values: Sequence[Array]) -> Record:
    if isinstance(likelihood, ByExperiment):
        return {"simulated": likelihood.by_output(likelihood.simulate(np.asarray(values)))}
    return {"simulated": likelihood.simulate(np.asarray(values))}
