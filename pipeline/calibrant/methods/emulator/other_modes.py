"""Other optima of the emulators' mean, whose misfit may be nothing but emulator error.

The likelihood marks a mode down for its emulator's doubt, so one that few runs have visited gets next to no draws,
and hence no picks, even if it is as good as the one found first.
"""

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.hashing import generator
from calibrant.likelihoods.emulated.likelihood import EmulatedLikelihood
from calibrant.likelihoods.errors.noise import whiten
from calibrant.store.records import Record

CLOSE, DISTANT = 0.15, 0.6
"""A mode that fits this well is pursued at once and warned of; the second, only with runs to spare."""
_APART, _DRAWS, _LONGEST_STEP = 30, 16, 0.5


def find_other_modes(
    campaign: Campaign, likelihood: EmulatedLikelihood, peaks: list[Record], draws: Array, best: Array
) -> tuple[Array, Array]:
    """Where to look; and each one's misfit, from 0 for the best draw's to 1 for a typical one's of the prior."""
    space, size = campaign.space, len(campaign.space.parameters)
    points, rng = space.points(draws)[:, :size], generator(campaign.keys.seed, "rivals")
    level = np.where(likelihood.noise_axes < 0, 1, best[likelihood.noise_axes])

    def values_at(points: Array) -> Array:
        return np.column_stack([space.values(points)[:, :size], np.tile(best[size:], (len(points), 1))])

    def misfits(values: Array) -> Array:
        return np.asarray(np.sum((likelihood.residuals(values) / level) ** 2, axis=1))

    def doubts(values: Array) -> Array:
        repeated, outputs = np.repeat(values, _DRAWS, axis=0), likelihood.outputs.items()
        errors = np.hstack(
            [whiten(one.noise, likelihood.draw_errors(name, repeated, rng)) for name, (one, _) in outputs]
        )
        return np.asarray(np.sum((errors / level) ** 2, axis=1).reshape(len(values), -1).mean(axis=1))

    if not (apart := [peak for peak in peaks if _distances(peak, points).min() > _APART]):
        return draws[:0], np.empty(0)
    values = values_at(np.array([peak["centre"] for peak in apart]))
    doubt, least = doubts(values), misfits(best[None])[0]
    excess = misfits(values) - least
    shares = excess / max(np.median(misfits(space.values(space.draw(64, rng)))) - least, 1)
    kept = (doubt > 1) & (excess < 3 * doubt + 10)
    # Where the slopes are in doubt, a peak clings to the best run there, and may be no optimum of the simulator.
    for index in np.flatnonzero(~kept & (shares < CLOSE) & (excess > 10)):
        around = _around(apart[index], size, np.sqrt(excess[index]) / 2)
        around = around[np.isfinite(space.log_prior(around)[0])]
        if len(around) and (own := doubts(values_at(around))).max() > excess[index] / 8:
            kept[index], values[index] = True, values_at(around)[own.argmax()]
    return values[kept], shares[kept]


def _distances(peak: Record, points: Array) -> Array:
    """Squared, in the sds of Laplace's approximation at the peak."""
    own = slice(points.shape[1])
    return np.asarray(np.sum(np.linalg.solve(peak["factor"][own, own], (points - peak["centre"][own]).T) ** 2, axis=0))


def _around(peak: Record, size: int, sds: float) -> Array:
    """Points on both sides of the peak along each of its principal axes."""
    axes, widths, _ = np.linalg.svd(peak["factor"][:size, :size])
    steps = np.pad((axes * np.minimum(sds * widths, _LONGEST_STEP)).T, ((0, 0), (0, len(peak["centre"]) - size)))
    return np.asarray(peak["centre"] + np.vstack([steps, -steps]))
