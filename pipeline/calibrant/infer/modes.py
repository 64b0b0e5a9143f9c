"""Looking for the posterior's modes by least squares from many starts.

Tempering can walk past a narrow mode, above all when an estimated noise level makes a broad poor fit look
good for long. Gauss–Newton steps find such a mode from far away, for a few hundred evaluations.

A *peak* is where one local optimisation ended, so many peaks may belong to one mode. It is a record of

- "centre": the point (axes,);
- "factor": the Cholesky factor of the covariance of Laplace's approximation there (axes, axes);
- "height": log(prior × likelihood) there;
- "mass": the logarithm of the integral of prior × likelihood around it, by Laplace's approximation.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.infer.job import Job
from calibrant.infer.least_squares import GaussNewton
from calibrant.infer.target import Density, Target
from calibrant.mixture import Mixture
from calibrant.store.records import Record

# More starts find rarer modes, at a cost for each. A round starts from draws of the prior and from particles.
_PRIOR_STARTS = 12
_PARTICLE_STARTS = 4
_FEWEST_ROUNDS = 2
_MOST_ROUNDS = 10
_TIMES_FOUND = 5
"""The search ends once this many starts from the prior have reached the best mode."""
_SAME_HEIGHT = 1
"""A peak has reached the best mode if its log height is within this of the best. Optimisations stop short of it."""

_MODES_KEPT = 12
"""Each mode is a component of a mixture, and takes a share of the particles from the others."""
_NEGLIGIBLE = 12.0
"""Modes this far below the best in log mass are dropped. They hold under 10⁻⁵ of its mass."""


@dataclass(frozen=True)
class Modes:
    """What the search found."""

    mixture: Mixture
    """Laplace's approximation at each mode."""
    log_mass: float
    """The logarithm of the modes' total mass, which estimates the evidence."""
    peaks: list[Record]
    """All that the optimisations reached, as the module's docstring describes them."""


def find_modes(job: Job, trail: list[Array]) -> Modes | None:
    """Search for the modes of a target that has a model. Returns None if every optimisation fails.

    `trail` holds the particles' points at each level of a tempering from the prior. If the target has starts of its
    own, it begins at those and at one particle of the last level; otherwise all over the prior and the trail.
    """
    if job.target.starts is None:
        peaks = _search_widely(job, trail)
    else:
        starts = np.vstack([job.target.starts, trail[-1][0]])
        results = job.run_tasks("modes", _peak_from, list(starts))
        peaks = [result for result in results if "centre" in result]

    modes = _distinct_modes(peaks)
    if not modes:
        return None
    log_masses = np.array([mode["mass"] for mode in modes])
    centres = np.array([mode["centre"] for mode in modes])
    factors = np.array([mode["factor"] for mode in modes])

    # Laplace's masses are rough, so every mode gets a fair number of particles.
    weights = 0.7 * special.softmax(log_masses) + 0.3 / len(modes)
    return Modes(Mixture(weights, centres, factors), float(special.logsumexp(log_masses)), peaks)


def _search_widely(job: Job, trail: list[Array]) -> list[Record]:
    """Optimise in rounds, from draws of the prior and from particles of the trail, until the best mode recurs.

    Returns the peaks. Each also says under "fresh" whether its start was a draw of the prior.
    """
    rng = job.rng("modes")
    levels = np.linspace(1, len(trail) - 1, _PARTICLE_STARTS).round().astype(int)

    peaks: list[Record] = []
    for number in range(_MOST_ROUNDS):
        job.report(f"searching for modes, {len(peaks)} starts")
        particles = [trail[level][rng.integers(len(trail[level]))] for level in levels]
        prior_draws = job.target.prior.draw(_PRIOR_STARTS, rng)
        results = job.run_tasks(f"modes-{number}", _peak_from, [*prior_draws, *particles])
        for index, result in enumerate(results):
            if "centre" in result:
                peaks.append(result | {"fresh": index < _PRIOR_STARTS})

        best_height = max((peak["height"] for peak in peaks), default=0)
        times_found = sum(peak["fresh"] and peak["height"] > best_height - _SAME_HEIGHT for peak in peaks)
        if number + 1 >= _FEWEST_ROUNDS and times_found >= _TIMES_FOUND:
            break
    return peaks


def _distinct_modes(peaks: list[Record]) -> list[Record]:
    """Return the highest peak of each mode that has enough mass to matter, the heaviest first."""
    modes: list[Record] = []
    for peak in sorted(peaks, key=lambda peak: -peak["height"]):
        if all(_lies_outside(peak, mode) for mode in modes):
            modes.append(peak)

    modes.sort(key=lambda mode: -mode["mass"])
    return [mode for mode in modes[:_MODES_KEPT] if mode["mass"] > modes[0]["mass"] - _NEGLIGIBLE]


def _lies_outside(peak: Record, mode: Record) -> bool:
    """Return whether a peak's squared Mahalanobis distance from a mode is over twice the number of axes.

    The number of axes is the mean of that squared distance under Laplace's approximation at the mode.
    """
    offset = np.linalg.solve(mode["factor"], peak["centre"] - mode["centre"])
    return bool(offset @ offset > 2 * len(offset))


def _peak_from(target: Target, start: Array, rng: np.random.Generator) -> Record:
    """Return the peak that a point leads to, with its "counts" of evaluations, or the counts alone."""
    assert target.model is not None
    density = Density(target)
    peak: Record = {}

    # A start that fails, or that runs into failures on every side, just finds nothing.
    with suppress(ValueError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        centre, precision = GaussNewton(target.model, start, density.counts).run()
        factor = np.linalg.cholesky(np.linalg.inv(precision))
        log_height = float(density(centre[None]).log_density[0])
        log_mass = log_height + np.log(np.diag(factor)).sum() + len(centre) / 2 * np.log(2 * np.pi)
        if np.isfinite(log_mass):
            peak = {"centre": centre, "factor": factor, "height": log_height, "mass": log_mass}
    return peak | {"counts": vars(density.counts)}
