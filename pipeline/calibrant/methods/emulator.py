"""The method `emulator`: sampling through Gaussian-process emulators of the simulator's outputs.

After Perrin, "Adaptive calibration of a computer code with time-series output".
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.observations import Case, Measured
from calibrant.emulators.curves import CurveEmulator, Part, component_groups, principal_components
from calibrant.emulators.fitting import fit as fit_prior
from calibrant.emulators.kriging import Prior
from calibrant.emulators.region import Region
from calibrant.hashing import digest, generator
from calibrant.likelihoods.emulated import EmulatedLikelihood
from calibrant.likelihoods.exact import ExactLikelihood
from calibrant.likelihoods.link import Link
from calibrant.methods.calibration import predictive_values, sampler_settings
from calibrant.methods.training import CaseRuns, Training, fewest_runs
from calibrant.samplers.job import Settings
from calibrant.samplers.posterior import Posterior
from calibrant.samplers.target import Target
from calibrant.store.records import Record
from calibrant.store.stages import Stages

VERSION = 1
_STARTS, _STARTS_APART = 8, 0.8  # In sds of the prior.


class Sizes(NamedTuple):
    initial: int
    batch: int
    budget: int


@dataclass(frozen=True)
class Fitted:
    runs: Mapping[Case, CaseRuns]
    trainings: list[Training]
    links: list[Link]
    """One for each training set."""
    likelihood: EmulatedLikelihood
    digest: str

    def target(self, power: float = 1.0) -> Target:
        likelihood = replace(self.likelihood, power=power)
        return Target(likelihood.space, likelihood, digest(self.digest, power), self._best_runs())

    def _best_runs(self) -> Array:
        """Where runs crowd, the posterior is a spike on a plateau of doubt, which tempering alone walks past."""
        space = self.likelihood.space
        tried = np.vstack([runs.done.values[:, : len(space.parameters)] for runs in self.runs.values()])
        noise = [float(axis.prior.quantile(np.array(0.5))) for axis in space.axes if axis.is_noise]
        with np.errstate(all="ignore"):
            points = space.points(np.column_stack([tried, np.tile(noise, (len(tried), 1))]))
            points = points[np.isfinite(space.log_prior(points)[0])]
        if not len(points):
            return points
        squares, axes = self.likelihood.residuals(space.values(points)) ** 2, self.likelihood.noise_axes
        misfits = squares[:, axes < 0].sum(axis=1)
        for axis in np.unique(axes[axes >= 0]):
            misfits += np.sum(axes == axis) * np.log(squares[:, axes == axis].sum(axis=1) + 1e-300)
        starts = points[:0]
        for point in points[np.argsort(misfits)]:
            if len(starts) < _STARTS and np.all(np.sum((starts - point) ** 2, axis=1) > _STARTS_APART**2):
                starts = np.vstack([starts, point])
        return starts


def sizes(campaign: Campaign) -> Sizes:
    """The runs in the first design, in a round, and in all."""
    keys = campaign.keys.method
    regions = [Region.of(campaign, case) for case in campaign.cases]
    inputs, fewest = sum(len(region.names) for region in regions), sum(map(fewest_runs, regions))
    budget = keys.budget or max(40 * inputs, 2 * (keys.initial or 0))
    if budget < fewest:
        raise campaign.source.error(["method", "budget"], f"this campaign needs at least {fewest} runs. Raise it.")
    initial = max(keys.initial or max(4 * inputs, fewest + 3, budget // 5), fewest)
    return Sizes(min(initial, budget), keys.batch or max(4, budget // 25), budget)


def settings(campaign: Campaign) -> Settings:
    """Generous, since evaluations are cheap in batches; less so where each runs the cheap model."""
    particles = int(np.clip(200 * len(campaign.space.axes), 1000, 4000))
    if campaign.cheap_model:
        return sampler_settings(campaign, Settings(particles // 2, 4, (1, 3), 16, 4, 1000, 10_000))
    return sampler_settings(campaign, Settings(particles, 2, (2, 6), 64, 2, 1000, 10_000))


def fit(campaign: Campaign, runs: Mapping[Case, CaseRuns], stages: Stages) -> Fitted:
    """An emulator for each measured output in each case, and the likelihood through them."""
    pairs = [
        (output, measured, case, positions)
        for output, measured in campaign.measured
        for case, members in campaign.cases.items()
        if (positions := np.flatnonzero(np.isin(measured.experiment, members))).size
    ]
    trainings = [
        runs[case].for_measurements(output, measured, positions) for output, measured, case, positions in pairs
    ]
    emulators, name = fit_emulators(campaign, trainings, stages)
    links: list[Link] = []
    by_output: dict[str, tuple[Measured, list[Link]]] = {}
    for (output, measured, _, positions), training, emulator in zip(pairs, trainings, emulators, strict=True):
        links.append(_link(campaign, measured, positions, training, emulator))
        by_output.setdefault(output.name, (measured, []))[1].append(links[-1])
    cheap = ExactLikelihood(campaign, campaign.cheap_model) if campaign.cheap_model else None
    depends = (name, [one.region for one in trainings], campaign.space, campaign.experiments, campaign.measured)
    likelihood = EmulatedLikelihood.create(campaign.space, by_output, cheap)
    return Fitted(
        runs, trainings, links, likelihood, digest(depends, campaign.cheap_model and campaign.cheap_model.identity)
    )


def fit_emulators(campaign: Campaign, trainings: Sequence[Training], stages: Stages) -> tuple[list[CurveEmulator], str]:
    """Fit every part of every emulator as a task of its own. Also returns a hash of all that they depend on."""
    keys = campaign.keys.method
    # A line helps across a whole design; but picks crowd together, and would then pay for its errors far away.
    size = sizes(campaign)
    trend = keys.trend or ("none" if keys.mean else "constant" if size.initial < size.budget else "linear")
    options = keys.kernel or "matern52", trend, keys.lengths or "likelihood"
    bases = [principal_components(one.curves, one.scale, centred=trend != "none") for one in trainings]
    groups = [component_groups(keys.kind or "separable", len(basis)) for *_, basis in bases]
    items = [
        (one.x, scores[:, group])
        for one, (_, scores, _), own in zip(trainings, bases, groups, strict=True)
        for group in own
    ]
    depends = digest(VERSION, options, [(one.x, one.curves, one.scale) for one in trainings], keys.kind)
    fits = zip(items, stages.each("fit", depends, _fit, options, items), strict=True)
    emulators = []
    for (offset, _, basis), own in zip(bases, groups, strict=True):
        parts = [
            Part.create(Prior(**prior), *item, basis[group]) for group, (item, prior) in zip(own, fits, strict=False)
        ]
        emulators.append(CurveEmulator(offset, tuple(parts)))
    return emulators, depends


def simulate_predictive(campaign: Campaign, fitted: Fitted, posterior: Posterior) -> dict[str, Array]:
    values, likelihood = predictive_values(posterior), fitted.likelihood
    rng = generator(campaign.keys.seed, "predictive")
    return {name: mean + likelihood.draw_errors(name, values, rng) for name, mean in likelihood.means(values).items()}


def _fit(options: tuple[str, str, str], item: tuple[Array, Array]) -> Record:
    return vars(fit_prior(*item, *options))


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
