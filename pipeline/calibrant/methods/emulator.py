"""The method `emulator`: sampling through Gaussian-process emulators of the simulator's outputs.

After Perrin, "Adaptive calibration of a computer code with time-series output".
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.observations import Case, Measured
from calibrant.emulators.curves import CurveEmulator, principal_components
from calibrant.emulators.fitting import fit as fit_prior
from calibrant.emulators.kriging import Kriging, Prior
from calibrant.emulators.region import Region
from calibrant.hashing import digest, generator
from calibrant.likelihoods.emulated import EmulatedLikelihood
from calibrant.likelihoods.link import Link
from calibrant.methods.calibration import predictive_values, sampler_settings
from calibrant.methods.training import CaseRuns, Training, fewest_runs
from calibrant.samplers.job import Settings
from calibrant.samplers.posterior import Posterior
from calibrant.samplers.target import Target
from calibrant.store.ledger import Ledger
from calibrant.store.records import Record
from calibrant.store.stages import Stages

VERSION = 1


@dataclass(frozen=True)
class Fitted:
    runs: dict[Case, CaseRuns]
    trainings: list[Training]
    likelihood: EmulatedLikelihood
    target: Target


def sizes(campaign: Campaign) -> tuple[int, int]:
    """The runs in the first design, and in all."""
    keys = campaign.keys.method
    regions = [Region.of(campaign, case) for case in campaign.cases]
    inputs = sum(len(region.names) for region in regions)
    budget = keys.budget or max(40 * inputs, keys.initial or 0)
    if budget < (fewest := sum(map(fewest_runs, regions))):
        raise campaign.source.error(["method", "budget"], f"this campaign needs at least {fewest} runs. Raise it.")
    return keys.initial or budget, budget


def settings(campaign: Campaign) -> Settings:
    """Generous, since evaluations are cheap in batches."""
    particles = int(np.clip(250 * len(campaign.space.axes), 1000, 4000))
    return sampler_settings(campaign, Settings(particles, 4, (2, 6), 64, 4, 1000, 10_000))


def fit(campaign: Campaign, ledger: Ledger, stages: Stages) -> Fitted:
    """An emulator for each measured output in each case, and the posterior through them."""
    runs = {case: CaseRuns.read(campaign, ledger, case) for case in campaign.cases}
    pairs = [
        (output, measured, case, positions)
        for output, measured in campaign.measured
        for case, members in campaign.cases.items()
        if (positions := np.flatnonzero(np.isin(measured.experiment, members))).size
    ]
    trainings = [
        runs[case].training(output, None if measured.coordinate is None else np.unique(measured.coordinate[positions]))
        for output, measured, case, positions in pairs
    ]
    emulators, name = fit_emulators(campaign, trainings, stages)
    links: dict[str, tuple[Measured, list[Link]]] = {}
    for (output, measured, _, positions), training, emulator in zip(pairs, trainings, emulators, strict=True):
        links.setdefault(output.name, (measured, []))[1].append(
            _link(campaign, measured, positions, training, emulator)
        )
    likelihood = EmulatedLikelihood(campaign.space, links)
    depends = digest(
        "emulator", name, [t.region for t in trainings], campaign.space, campaign.experiments, campaign.measured
    )
    return Fitted(runs, trainings, likelihood, Target(campaign.space, likelihood, depends))


def fit_emulators(campaign: Campaign, trainings: Sequence[Training], stages: Stages) -> tuple[list[CurveEmulator], str]:
    """Fit on the workers. Also returns a hash of all that the emulators depend on."""
    keys = campaign.keys.method
    options = keys.kernel or "matern52", keys.trend or "linear"
    items = [(training.x, training.curves) for training in trainings]
    depends = digest(VERSION, options, items)
    emulators = [
        CurveEmulator(
            r["offset"], r["basis"], r["variances"], Kriging.condition(Prior(**r["prior"]), t.x, r["weights"])
        )
        for r, t in zip(stages.each("fit", depends, _fit, options, items), trainings, strict=True)
    ]
    return emulators, depends


def simulate_predictive(campaign: Campaign, fitted: Fitted, posterior: Posterior) -> dict[str, Array]:
    values, likelihood = predictive_values(posterior), fitted.likelihood
    rng = generator(campaign.keys.seed, "predictive")
    return {
        name: likelihood.mean(name, values) + likelihood.draw_errors(name, values, rng) for name in likelihood.outputs
    }


def _fit(options: tuple[str, str], item: tuple[Array, Array]) -> Record:
    x, curves = item
    emulator = CurveEmulator.separable(fit_prior(x, principal_components(curves)[1], *options), x, curves)
    arrays = {"offset": emulator.offset, "basis": emulator.basis, "variances": emulator.variances}
    return arrays | {"prior": vars(emulator.kriging.prior), "weights": emulator.kriging.y}


def _link(
    campaign: Campaign, measured: Measured, positions: Array, training: Training, emulator: CurveEmulator
) -> Link:
    experiments, which = np.unique(measured.experiment[positions], return_inverse=True)
    settings = [{**campaign.space.fixed, **campaign.experiments[index].controls} for index in experiments]
    sites, site = np.unique(training.region.sites(settings), axis=0, return_inverse=True)
    column = np.zeros(len(positions), dtype=int)
    if measured.coordinate is not None and training.coordinates is not None:
        column = np.searchsorted(training.coordinates, measured.coordinate[positions])
    return Link(emulator, training.region, sites, positions, site[which], column)
