"""The method `emulator`: sampling through Gaussian-process emulators of the simulator's outputs.

After Perrin, "Adaptive calibration of a computer code with time-series output".
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.observations import Case, Measured
from calibrant.emulators.curves import CurveEmulator, Part, component_groups, principal_components
from calibrant.emulators.fitting import fit as fit_hyperparameters
from calibrant.emulators.focus import FEWEST, runs_that_matter
from calibrant.emulators.kriging import Hyperparameters, Kriging
from calibrant.hashing import digest, generator
from calibrant.likelihoods.emulated.likelihood import EmulatedLikelihood
from calibrant.likelihoods.emulated.link import Link
from calibrant.methods.emulator.sizes import is_fixed
from calibrant.methods.emulator.training import CaseRuns, Training
from calibrant.methods.shared.calibration import predictive_values
from calibrant.samplers.posterior import Posterior
from calibrant.samplers.target import Target
from calibrant.store.ledger import Ledger
from calibrant.store.records import Record
from calibrant.store.stages import Stages

VERSION = 1
_STARTS, _STARTS_APART = 8, 0.8  # In sds of the prior.


@dataclass(frozen=True)
class Fitted:
    runs: Mapping[Case, CaseRuns]
    trainings: list[Training]
    links: list[Link]
    """One for each training set."""
    likelihood: EmulatedLikelihood
    digest: str

    @property
    def is_large(self) -> bool:
        """Whether the runs are so many that the likelihood's cost, which grows as their square, is felt."""
        return max(len(part.kriging.x) for link in self.links for part in link.emulator.parts) >= 3 * FEWEST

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
    links = [
        _link(campaign, measured, positions, training, emulator)
        for (_, measured, _, positions), training, emulator in zip(pairs, trainings, emulators, strict=True)
    ]
    depends = (
        name,
        [one.region for one in trainings],
        campaign.space,
        campaign.experiments,
        campaign.measured,
        campaign.table,
    )
    likelihood = EmulatedLikelihood.of(campaign, _by_output(trainings, links))
    return Fitted(
        runs, trainings, links, likelihood, digest(depends, campaign.cheap_model and campaign.cheap_model.identity)
    )


def likelihoods(
    campaign: Campaign, ledger: Ledger, stages: Stages, power: float
) -> tuple[EmulatedLikelihood, EmulatedLikelihood]:
    """A finished campaign's; and one through emulators of the outputs themselves, if its error is identified."""
    runs = {case: CaseRuns.read(campaign, ledger, case) for case in campaign.cases}
    own = replace(fit(campaign, runs, stages).likelihood, power=power)
    return own, fit(replace(campaign, identified=None), runs, stages).likelihood if campaign.identified else own


def focused(campaign: Campaign, fitted: Fitted, near: Array, far: Array, stages: Stages) -> Fitted:
    """With each emulator of many runs knowing just those that matter at the draws `near`, and roughly at `far`."""
    items = [
        (part.kriging.hyperparameters, part.kriging.x, _at(link, near), _at(link, far))
        for link in fitted.links
        for part in link.emulator.parts
    ]
    name = digest(VERSION, fitted.digest, near, far)
    kept = iter(stages.each("focus", name, _focus, None, items))
    links = []
    for link in fitted.links:
        parts = tuple(replace(part, kriging=part.kriging.on(next(kept)["runs"])) for part in link.emulator.parts)
        links.append(replace(link, emulator=replace(link.emulator, parts=parts)))
    likelihood = EmulatedLikelihood.of(campaign, _by_output(fitted.trainings, links))
    return replace(fitted, links=links, likelihood=likelihood, digest=name)


def fit_emulators(campaign: Campaign, trainings: Sequence[Training], stages: Stages) -> tuple[list[CurveEmulator], str]:
    """Fit every part of every emulator as a task of its own. Also returns a hash of all that they depend on."""
    keys = campaign.keys.method
    # A line helps across a whole design; but picks crowd together, and would then pay for its errors far away.
    trend = keys.trend or ("none" if keys.mean else "linear" if is_fixed(campaign) else "constant")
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
            Part.create(Hyperparameters(**record), *item, basis[group])
            for group, (item, record) in zip(own, fits, strict=False)
        ]
        emulators.append(CurveEmulator(offset, tuple(parts)))
    # A table's few picks cannot mend what its emulator gets wrong, and real solvers' errors have heavy tails.
    return [one.calibrated() for one in emulators] if campaign.table else emulators, depends


def simulate_predictive(campaign: Campaign, fitted: Fitted, posterior: Posterior, stages: Stages) -> dict[str, Array]:
    if campaign.identified:  # The likelihood's emulator knows only the error model's coefficients.
        campaign = replace(campaign, identified=None)
        fitted = fit(campaign, fitted.runs, stages)
    values, likelihood = predictive_values(campaign, posterior), fitted.likelihood
    rng = generator(campaign.keys.seed, "predictive")
    return {name: mean + likelihood.draw_errors(name, values, rng) for name, mean in likelihood.means(values).items()}


def _fit(options: tuple[str, str, str], item: tuple[Array, Array]) -> Record:
    return vars(fit_hyperparameters(*item, *options))


def _focus(_: None, item: tuple[Hyperparameters, Array, Array, Array]) -> Record:
    hyperparameters, x, near, far = item
    return {"runs": runs_that_matter(Kriging.condition(hyperparameters, x, x[:, :1]), near, far)}


def _at(link: Link, values: Array) -> Array:
    """Up to 600 of the emulator's inputs: the draws, at each site in turn."""
    values = values[np.linspace(0, len(values) - 1, min(len(values), 600)).astype(int)]
    rows = np.arange(len(values))
    return np.asarray(link.inputs(values)[rows, rows // 2 % len(link.sites)])


def _by_output(trainings: list[Training], links: list[Link]) -> dict[str, list[Link]]:
    by_output: dict[str, list[Link]] = {}
    for training, link in zip(trainings, links, strict=True):
        by_output.setdefault(training.output.name, []).append(link)
    return by_output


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
