"""The method `direct`: sampling through the simulator itself."""

import logging
from collections.abc import Iterator, Sequence

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.observations import Output, case_of
from calibrant.design.plan import write_down
from calibrant.errors import CampaignError
from calibrant.hashing import digest, generator
from calibrant.likelihoods.exact import ExactLikelihood
from calibrant.methods.calibration import Caution, predictive_values, sampler_settings
from calibrant.methods.error_model import Simulate
from calibrant.methods.failures import failed_runs
from calibrant.methods.points import Drawer, Points, Setting
from calibrant.samplers.job import Settings
from calibrant.samplers.posterior import Posterior
from calibrant.samplers.target import Target
from calibrant.simulators.outputs import RunFailure, at
from calibrant.simulators.runs import FIRST_RUNS, Runner
from calibrant.simulators.simulator import named_files
from calibrant.store.ledger import PREDICTION, REASON, STATUS, Ledger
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


def predictor(campaign: Campaign, points: Points, ledger: Ledger, simulate: Simulate) -> Drawer:
    """Run the simulator at each setting and each of its draws, as durable runs."""
    if not campaign.simulator.exists:
        raise campaign.source.error(
            ["simulator"], "these predictions take new runs, which a table cannot make. Add a simulator."
        )
    rows_of: dict[str, Array] = {}
    given: dict[int, Array | None] = {}
    for setting in points.settings:
        coordinates = _with_measured_start(campaign, setting)
        inputs = [{**campaign.space.inputs(values), **setting.controls} for values in setting.values]
        files = named_files(campaign.simulator.folder, dict(case_of(setting.controls)).values())
        context = (coordinates, files, campaign.simulator.outputs)
        rows = write_down(campaign, ledger, inputs, PREDICTION, context)
        rows_of[setting.place] = rows
        given |= dict.fromkeys(rows.tolist(), coordinates)
    everything = np.array(list(given))
    log.info("Predicting takes %d new simulator runs.", np.sum(ledger[STATUS][everything] == "pending"))
    simulate(everything, given.__getitem__)

    def draw(setting: Setting, output: Output) -> Iterator[Array]:
        rows = rows_of[setting.place]
        failed = rows[ledger[STATUS][rows] != "done"]
        if len(failed):
            reason = ledger[REASON][failed[0]].split("\n")[0]
            text = f"{setting.place}: {len(failed)} of {len(rows)} runs for this prediction failed: {reason}"
            if len(failed) > 0.05 * len(rows):
                raise CampaignError(f"{text}. Mend the simulator, or rule that region out by priors or `constraints`.")
            if output is campaign.outputs[0]:
                log.warning("%s. They are left out.", text)
        is_done = ledger[STATUS][rows] == "done"
        distinct, which = np.unique(rows[is_done], return_inverse=True)
        try:
            curves = np.array(
                [at(one, output.name, campaign.coordinate, setting.coordinates) for one in ledger.outputs(distinct)]
            )
            draws = np.full((len(rows), curves.shape[1]), np.nan)
            draws[is_done] = curves[which]
            yield draws
        except RunFailure as failure:
            raise CampaignError(f"{setting.place}: the simulator cannot predict here: {failure}") from None

    return draw


def _with_measured_start(campaign: Campaign, setting: Setting) -> Array | None:
    """Many simulators start from the first coordinate that they are given, so give them the usual one."""
    grid = campaign.grids.get(case_of(setting.controls), next(iter(campaign.grids.values())))
    same = [index for index, one in enumerate(campaign.experiments) if one.controls == setting.controls]
    usual = campaign.wanted(same[0]) if same else grid
    if setting.coordinates is None or usual is None:
        return None if setting.coordinates is None else np.unique(setting.coordinates)
    kept = max(2, int(np.searchsorted(usual, setting.coordinates.max(), side="right")))
    return np.union1d(setting.coordinates, usual[:kept])


def _run(campaign: Campaign, runner: Runner, experiment: int, values: Array, purpose: str) -> int:
    inputs = {**campaign.space.inputs(values), **campaign.experiments[experiment].controls}
    wanted = campaign.wanted(experiment)
    rows = write_down(campaign, runner.store.ledger, [inputs], purpose, wanted)
    runner.complete(rows, lambda row: wanted)
    return int(rows[0])


def _simulate(likelihood: ExactLikelihood, values: Sequence[Array]) -> Record:
    return {"simulated": likelihood.simulate(np.asarray(values))}
