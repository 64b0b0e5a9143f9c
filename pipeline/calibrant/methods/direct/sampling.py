"""The steps of `direct`: a first trial, the sampler's target and settings, and a record of failures."""

import logging
from collections.abc import Sequence

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.checks.caution import Caution
from calibrant.checks.failures import failed_runs
from calibrant.design.plan import write_down
from calibrant.hashing import digest, generator
from calibrant.likelihoods.exact import ExactLikelihood
from calibrant.methods.shared.calibration import predictive_values
from calibrant.methods.shared.sampling import sampler_settings
from calibrant.samplers.job import Settings
from calibrant.samplers.posterior import Posterior
from calibrant.samplers.target import Target
from calibrant.simulators.runs import FIRST_RUNS, Runner
from calibrant.store.ledger import REASON, STATUS
from calibrant.store.records import Record
from calibrant.store.stages import Stages

log = logging.getLogger(__name__)

VERSION = 1
TYPICAL_EVALUATIONS_PER_AXIS = 7000


def settings(campaign: Campaign) -> Settings:
    """Frugal, since every evaluation is a simulator run."""
    particles = int(np.clip(60 * len(campaign.space.axes), 400, 2000))
    return sampler_settings(campaign, Settings(particles, 8, (1, 3), 8, 4, max_steps=20_000))


def target(campaign: Campaign) -> Target:
    depends = (VERSION, campaign.simulator.fingerprint, campaign.space, campaign.experiments, campaign.measured)
    return Target(campaign.space, ExactLikelihood(campaign), digest("direct", depends))


def try_simulator(campaign: Campaign, runner: Runner, tries: int = FIRST_RUNS) -> int:
    """Run the first experiment at draws from the prior until one works, and return that run's row."""
    space, rows = campaign.space, []
    for values in space.values(space.draw(FIRST_RUNS, generator(campaign.keys.seed, "trial")))[:tries]:
        rows.append(_run(campaign, runner, 0, values, "trial"))
        if runner.store.ledger[STATUS][rows[-1]] == "done":
            return rows[-1]
    raise runner.broken(rows)


def simulate_predictive(campaign: Campaign, found: Target, posterior: Posterior, stages: Stages) -> dict[str, Array]:
    """Each measured output at the predictive's draws."""
    groups = np.array_split(predictive_values(campaign, posterior), 4)
    results = stages.each("predictive", (found.digest, groups, "by name"), _simulate, found.likelihood, groups)
    return {name: np.vstack([result["simulated"][name] for result in results]) for name in results[0]["simulated"]}


def failure_cautions(campaign: Campaign, runner: Runner, posterior: Posterior) -> list[Caution]:
    """Evaluations are not stored, so a few failed ones are run again to put their reasons on record."""
    overall, near = posterior.tally, posterior.chains.tally
    if not overall.failures:
        return []
    ledger, reasons = runner.store.ledger, []
    for values in near.failed_values or overall.failed_values:
        for experiment in range(len(campaign.experiments)):
            row = _run(campaign, runner, experiment, np.array(values), "failure")
            if reason := ledger[REASON][row]:
                reasons.append(reason)
                break
    share = near.failures / near.evaluations
    nearness = "The posterior lies away from them."
    if share > 0.01:
        nearness = (
            f"The posterior lies near failures: {share:.0%} of the points tried around it failed, and count "
            "as impossible. If they are not, the posterior is cut off there; mend the simulator."
        )
    return [failed_runs(overall.failures, overall.evaluations, reasons, "", nearness)]


def _run(campaign: Campaign, runner: Runner, experiment: int, values: Array, purpose: str) -> int:
    inputs = {**campaign.space.inputs(values), **campaign.experiments[experiment].controls}
    wanted = campaign.wanted(experiment)
    rows = write_down(campaign, runner.store.ledger, [inputs], purpose, wanted)
    runner.complete(rows, lambda row: wanted)
    return int(rows[0])


def _simulate(likelihood: ExactLikelihood, values: Sequence[Array]) -> Record:
    return {"simulated": likelihood.simulate(np.asarray(values))}
