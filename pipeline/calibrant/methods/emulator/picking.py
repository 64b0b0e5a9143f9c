"""From a survey of the posterior to the next batch in the ledger."""

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.observations import Case
from calibrant.campaign.priors.space import Space
from calibrant.design.improvement import improving_points
from calibrant.design.picks import Picker, Stake, chance_of_success, pick
from calibrant.design.plan import fill_to, settings_of, write_down
from calibrant.design.selection import started
from calibrant.hashing import generator
from calibrant.likelihoods.emulated.link import Link
from calibrant.likelihoods.errors.noise import levels
from calibrant.methods.emulator.rounds import Survey
from calibrant.methods.emulator.training import Training
from calibrant.simulators.simulator import Inputs
from calibrant.store.ledger import PROBE, STATUS, Ledger

_TARGETS = 384
_CANDIDATES = 384
_PUSH = 0.5
_SHY = 4
"""A candidate's gain is multiplied by its chance of success to this power."""


def plan_round(campaign: Campaign, ledger: Ledger, found: Survey, purpose: str, batch: int, most: int) -> Array:
    """Write down a batch of no more than `most` runs, and return their rows."""
    rng = generator(campaign.keys.seed, "pick", len(ledger))
    if campaign.keys.method.pick == "expected-improvement":
        inputs = _by_improvement(campaign, found, batch, most, rng)
    else:
        inputs = _by_uncertainty(campaign, found, purpose, min(batch, most), rng)
        if not inputs:  # No output has varied yet, so the emulators see nothing to learn anywhere.
            return fill_to(campaign, ledger, started(ledger) + min(batch, most))
    rows = write_down(campaign, ledger, inputs, purpose)
    return np.asarray(rows[ledger[STATUS][rows] == "pending"])


def _by_uncertainty(
    campaign: Campaign, found: Survey, purpose: str, count: int, rng: np.random.Generator
) -> list[Inputs]:
    draws = _widened(campaign.space, found.broad if purpose == PROBE else found.values, rng)
    if len(found.modes_to_visit):  # A tenth of the attention is plenty: the emulators' variance is far larger there.
        draws = np.vstack([draws, np.resize(found.modes_to_visit, (len(draws) // 10, draws.shape[1]))])
    at_map = campaign.keys.method.pick == "map" and purpose != PROBE and not len(found.modes_to_visit)
    by_case: dict[Case, list[tuple[Training, Link]]] = {}
    for training, link in zip(found.fitted.trainings, found.fitted.links, strict=True):
        by_case.setdefault(training.case, []).append((training, link))
    # With many cases each gets a small share of the batch, and so needs fewer candidates.
    size = max(_CANDIDATES // len(by_case), 96, 6 * count // len(by_case))
    pickers = []
    for case, pairs in by_case.items():
        runs, sites = found.fitted.runs[case], np.unique(np.vstack([link.sites for _, link in pairs]), axis=0)
        candidates = _candidates(pairs[0][1], sites, draws, size, rng)
        favour = np.ones(len(candidates))
        if at_map:  # Other draws remain as a last resort, once the MAP has been run at every site.
            own = runs.done.region.with_parameters(sites, found.best[None])[0]
            candidates, favour = np.vstack([own, candidates]), np.append(np.ones(len(own)), 1e-4 * favour)
        usable = ~np.isin(runs.done.rows, [row for training, _ in pairs for row in training.left_out])
        failed = np.vstack([runs.failed.unit, runs.done.unit[~usable]])
        favour = favour * chance_of_success(candidates, runs.done.unit[usable], failed) ** _SHY
        targets = found.best[None] if at_map else draws
        stakes = [stake for training, link in pairs for stake in _stakes(campaign, training, link, targets, rng)]
        pickers.append(Picker(candidates, stakes, favour))
    inputs = []
    for index, point in pick(pickers, count):
        case = list(by_case)[index]
        inputs.append(_inputs(campaign, case, by_case[case][0][1], point))
    return inputs


def _widened(space: Space, draws: Array, rng: np.random.Generator) -> Array:
    """Each draw pushed away from its nearer of two others: the emulators must hold in the posterior's tails too."""
    points = space.points(draws)
    gaps = points - points[rng.integers(len(points), size=(2, len(points)))]
    pushed = points + _PUSH * gaps[np.argmin(np.sum(gaps**2, axis=2), axis=0), np.arange(len(points))]
    return space.values(np.where(np.isfinite(space.log_prior(pushed)[0])[:, None], pushed, points))


def _candidates(link: Link, sites: Array, draws: Array, size: int, rng: np.random.Generator) -> Array:
    """Draws at the measured controls, and a few between two of them."""
    values = draws[rng.integers(len(draws), size=size)]
    first, second = (sites[rng.integers(len(sites), size=size)] for _ in range(2))
    between = (rng.random((size, 1)) < 0.2) * rng.random((size, 1))
    candidates: Array = first + between * (second - first)
    candidates[:, : link.region.parameters] = link.region.to_unit(values[:, : link.region.parameters])
    return candidates


def _stakes(campaign: Campaign, training: Training, link: Link, draws: Array, rng: np.random.Generator) -> list[Stake]:
    """The trace of the emulator's covariance at the measurements, in units of their noise."""
    measured = training.output.measured
    assert measured is not None
    count = min(_TARGETS, len(draws) * len(link.sites))
    site, values = (
        rng.permutation(max(count, len(link.sites)))[:count] % len(link.sites),
        draws[rng.integers(len(draws), size=count)],
    )
    targets = link.sites[site]
    targets[:, : link.region.parameters] = link.region.to_unit(values[:, : link.region.parameters])
    precision = (measured.noise.sd[link.positions] * np.median(levels(measured.noise, campaign.space, draws))) ** -2.0
    stakes = []
    for part in link.emulator.parts:
        by_site = link.whitened_by_site(part.variances, part.basis, precision)
        stakes.append(Stake(part.kriging, targets, by_site[site] * len(link.sites) / count))
    return stakes


def _inputs(campaign: Campaign, case: Case, link: Link, point: Array) -> Inputs:
    """A pick at a measured setting gets that setting's very numbers, not their trip through the unit cube."""
    region = link.region
    inputs = region.inputs(region.from_unit(point))
    for setting in settings_of(campaign, case):
        if (region.sites([setting])[0, region.parameters :] == point[region.parameters :]).all():
            inputs |= setting
    for axis in campaign.space.axes[: region.parameters]:
        inputs[axis.name] = float(np.clip(inputs[axis.name], axis.prior.lower, axis.prior.upper))
    return inputs


def _by_improvement(campaign: Campaign, found: Survey, batch: int, most: int, rng: np.random.Generator) -> list[Inputs]:
    """Whole parameter sets, each run on every experiment. The emulators give the misfit of the sets run so far."""
    space, fitted = campaign.space, found.fitted
    settings = [setting for case in campaign.cases for setting in settings_of(campaign, case)]
    region, size = fitted.trainings[0].region, len(space.parameters)
    done = np.unique(np.vstack([runs.done.values[:, :size] for runs in fitted.runs.values()]), axis=0)
    failed = np.vstack([runs.failed.values[:, :size] for runs in fitted.runs.values()])
    misfits = np.zeros(len(done))
    for name, mean in fitted.likelihood.means(done).items():
        measured = fitted.likelihood.outputs[name][0]
        squares = ((mean - measured.values) / measured.noise.sd) ** 2
        misfits += sum(
            np.sqrt(squares[:, measured.experiment == one].sum(axis=1)) for one in np.unique(measured.experiment)
        )
    values = np.vstack([space.values(space.draw(2000, rng)), found.values])[:, :size]
    candidates = region.to_unit(values)
    favour = chance_of_success(candidates, region.to_unit(done), region.to_unit(failed)) ** _SHY
    points = improving_points(
        region.to_unit(done), misfits, candidates, favour, min(max(batch // len(settings), 1), most // len(settings))
    )
    chosen = [values[np.flatnonzero((candidates == point).all(axis=1))[0]] for point in points]
    return [{**space.inputs(one), **setting} for one in chosen for setting in settings]
