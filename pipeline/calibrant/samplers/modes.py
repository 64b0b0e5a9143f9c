"""Looking for the posterior's modes by least squares from many starts.

Tempering can walk past a narrow mode, above all when an estimated noise level makes a broad poor fit look
good for long. Gauss–Newton steps find such a mode from far away, for a few hundred evaluations.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from scipy import optimize, special

from calibrant.arrays import Array
from calibrant.derivatives import jacobian
from calibrant.samplers.job import Job
from calibrant.samplers.mixture import Mixture
from calibrant.samplers.target import Density, Target
from calibrant.store.records import Record

_STARTS_A_ROUND = 16
_ROUNDS = (2, 10)
_TIMES_FOUND = 5
"""The search ends once this many starts from the prior have reached the best mode."""
_MODES_KEPT = 12
_NEGLIGIBLE = 12.0
"""Modes this far below the best in log mass are dropped."""


@runtime_checkable
class LeastSquares(Protocol):
    @property
    def noise_axes(self) -> Array:
        """For each residual, the axis of the noise level that is yet to divide it, or −1."""
        ...

    def residuals(self, values: Array) -> Array:
        """Whitened residuals, a row for each row of values; NaN where the simulator fails."""
        ...


@dataclass(frozen=True)
class Modes:
    mixture: Mixture
    """Laplace's approximation at each mode."""
    log_mass: float
    peaks: list[Record]
    """All that the climbs reached."""


def find_modes(job: Job, trail: list[Array]) -> Modes | None:
    """Climb from the target's own starts; or from draws of the prior, and particles along the tempering's `trail`."""
    starts = job.target.starts
    peaks = _search(job, trail) if starts is None else _peaks_from(job, np.vstack([starts, trail[-1][0]]))
    if not (distinct := _distinct(peaks)):
        return None
    masses, centres, factors = (np.array([peak[key] for peak in distinct]) for key in ("mass", "centre", "factor"))
    # Laplace's masses are rough, so every mode gets a fair number of particles.
    weights = 0.7 * special.softmax(masses) + 0.3 / len(masses)
    return Modes(Mixture(weights, centres, factors), float(special.logsumexp(masses)), peaks)


def _peaks_from(job: Job, starts: Array) -> list[Record]:
    """Each has a `centre`, the Cholesky `factor` of Laplace's covariance, a log `height` and a log `mass`."""
    return [peak for peak in job.each("modes", _climb, list(starts)) if "centre" in peak]


def least_squares(target: Target, starts: Array) -> Array | None:
    """The values of the best fit that these points lead to, within the priors' bounds but without their pull."""
    fits = []
    for start in starts:
        with suppress(ValueError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            climb = _Climb(Density(target), start.copy())
            climb.pull[:] = 0
            fits.append((climb.run()[0], climb.cost()))
    return target.space.values(min(fits, key=lambda fit: fit[1])[0]) if fits else None


def _search(job: Job, trail: list[Array]) -> list[Record]:
    rng = job.rng("modes")
    peaks: list[Record] = []
    for number in range(_ROUNDS[1]):
        job.report(f"searching for modes, {len(peaks)} starts")
        levels = np.linspace(1, len(trail) - 1, _STARTS_A_ROUND // 4).round().astype(int)
        tempered = [trail[level][rng.integers(len(trail[level]))] for level in levels]
        fresh = job.target.space.draw(_STARTS_A_ROUND - len(tempered), rng)
        results = job.each(f"modes-{number}", _climb, [*fresh, *tempered])
        peaks += [r | {"fresh": i < len(fresh)} for i, r in enumerate(results) if "centre" in r]
        best = max((peak["height"] for peak in peaks), default=0)
        reached = sum(peak["fresh"] and peak["height"] > best - 1 for peak in peaks)
        if number + 1 >= _ROUNDS[0] and reached >= _TIMES_FOUND:
            break
    return peaks


def _distinct(peaks: list[Record]) -> list[Record]:
    kept: list[Record] = []
    for peak in sorted(peaks, key=lambda peak: -peak["height"]):
        offsets = (np.linalg.solve(other["factor"], peak["centre"] - other["centre"]) for other in kept)
        if all(offset @ offset > 2 * len(offset) for offset in offsets):
            kept.append(peak)
    kept.sort(key=lambda peak: -peak["mass"])
    return [peak for peak in kept[:_MODES_KEPT] if peak["mass"] > kept[0]["mass"] - _NEGLIGIBLE]


def _climb(target: Target, start: Array, rng: np.random.Generator) -> Record:
    density = Density(target)
    peak: Record = {}
    # A start that fails, or that runs into failures on every side, just finds nothing.
    with suppress(ValueError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        centre, precision = _Climb(density, start.copy()).run()
        factor = np.linalg.cholesky(np.linalg.inv(precision))
        height = float(density(centre[None]).log_density[0])
        mass = height + np.log(np.diag(factor)).sum() + len(centre) / 2 * np.log(2 * np.pi)
        if np.isfinite(mass):
            peak = {"centre": centre, "factor": factor, "height": height, "mass": mass}
    return peak | {"tally": vars(density.tally)}


class _Climb:
    """Least squares over the simulator's parameters, in turns with setting each noise level to its best."""

    def __init__(self, density: Density, point: Array) -> None:
        likelihood = density.target.likelihood
        assert isinstance(likelihood, LeastSquares)
        self.likelihood, self.tally, self.space = likelihood, density.tally, density.target.space
        self.point, self.size = point, len(self.space.parameters)
        self.low, self.high = self.space.bounds()
        axes = self.space.axes[: self.size]
        # In standardised coordinates any prior with tails is near enough a unit normal.
        self.pull = np.array([0.0 if axis.prior.is_flat else 1.0 for axis in axes])
        with np.errstate(all="ignore"):
            self.zero = np.nan_to_num(self.space.points(np.zeros(len(point)))[: self.size], nan=np.inf)
        self.weights = np.ones(len(likelihood.noise_axes))
        self._last: tuple[Array, Array] | None = None

    def run(self) -> tuple[Array, Array]:
        """The mode, and the precision of Laplace's approximation there."""
        free = slice(self.size)
        self._set_noise()
        for _ in range(5):
            found = optimize.least_squares(
                lambda x: np.append(self._at(x) * self.weights, self.pull * x),
                self.point[free],
                lambda x: np.vstack([self._jacobian(x) * self.weights[:, None], np.diag(self.pull)]),
                bounds=(self.low[free], self.high[free]),
                ftol=min(1e-4, 1e-2 / len(self.weights)),
                xtol=1e-12,
                gtol=None,
                max_nfev=30,
            )
            self.point[free] = found.x
            slopes = found.jac[: len(self.weights)] / self.weights[:, None]
            if self._set_noise() < 0.3 and found.success:
                break
        slopes *= self.weights[:, None]
        precision = np.eye(len(self.point))
        precision[free, free] += slopes.T @ slopes
        for axis in range(self.size, len(self.point)):
            log_step = np.diff(np.log(self.space.axes[axis].value(np.array([0.0, 1.0]))[0]))[0]
            precision[axis, axis] += 2 * np.sum(self.likelihood.noise_axes == axis) * log_step**2
        return self.point, precision

    def cost(self) -> float:
        return float(np.sum((self._at(self.point[: self.size]) * self.weights) ** 2) / 2 - np.log(self.weights).sum())

    def _set_noise(self) -> float:
        """Returns the largest change in a level's logarithm."""
        residuals, change = self._at(self.point[: self.size]), 0.0
        for index in range(self.size, len(self.point)):
            axis, own = self.space.axes[index], self.likelihood.noise_axes == index
            if not own.any():
                continue
            rms = np.sqrt(np.mean(residuals[own] ** 2))
            trials = np.append(np.geomspace(1e-2, 1e2, 201) * rms, axis.prior.quantile(np.linspace(0.001, 0.999, 9)))
            scores = axis.prior.log_density(trials) - (own.sum() - 1) * np.log(trials)
            level = trials[np.nanargmax(scores - 0.5 * own.sum() * (rms / trials) ** 2)]
            change = max(change, abs(np.log(level * self.weights[own][0])))
            self.point[index], self.weights[own] = axis.coordinate(level), 1 / level
        return change

    def _at(self, x: Array) -> Array:
        if self._last is None or (self._last[0] != x).any():
            self._last = x.copy(), self._residuals(x[None])[0]
        return self._last[1]

    def _jacobian(self, x: Array) -> Array:
        """Forward differences, long enough to see past a solver's own error but short beside the value."""
        step = 1e-4 * np.clip(np.abs(x - self.zero), 1e-5, 1)
        bounds = self.low[: self.size], self.high[: self.size]
        slopes = jacobian(self._residuals, x, step, bounds, at_point=self._at(x))
        return np.asarray(np.where(np.isfinite(slopes), slopes, 0).T)

    def _residuals(self, rows: Array) -> Array:
        points = np.tile(self.point, (len(rows), 1))
        points[:, : self.size] = rows
        log_prior, values = self.space.log_prior(points)
        residuals = np.full((len(rows), len(self.weights)), np.nan)
        if (inside := np.isfinite(log_prior)).any():
            residuals[inside] = self.likelihood.residuals(values[inside])
            self.tally.count(values[inside], np.isnan(residuals[inside]).any(axis=1))
        return residuals
