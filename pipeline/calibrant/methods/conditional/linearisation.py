"""The simulator at one upstream point as a linear function of the calibrated parameters θ, and θ's posterior there.

An upstream point is one value of the parameters that an earlier model has calibrated. θ is in the samplers'
coordinates, in which each prior has mean 0 and sd 1. To keep the posterior normal, the prior enters as a normal
stand-in, which `draws.py` divides out again. Arrays called `points` are rows of θ, not upstream points. A *set* is one
θ that was run on every experiment.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.learn.problem import Problem
from calibrant.model.data.data import compared_without
from calibrant.model.errors.noise import whiten
from calibrant.model.priors.prior import Axis, Prior

# In the prior's sds. A stand-in this wide pulls little, yet keeps the posterior proper where the measurements cannot.
_STAND_IN_SD = 3.0


def stand_in_prior(prior: Prior) -> tuple[Array, Array]:
    """Return the means and the sds, in the samplers' coordinates, of the normals that stand in for the priors."""
    moments = np.array([_stand_in_moments(axis) for axis in prior.axes])
    return moments[:, 0], moments[:, 1]


def _stand_in_moments(axis: Axis) -> tuple[float, float]:
    """Return a mean and an sd for one axis: the prior's own if it is normal there, and else a far wider normal's."""
    if axis.prior.kind not in ("normal", "lognormal"):
        return 0.0, _STAND_IN_SD

    mu, sigma = axis.prior.shape
    values = np.array([mu, mu + sigma])
    if axis.prior.kind == "lognormal":
        values = np.exp(values)
    mean, one_sd_above = axis.coordinate(values)
    return mean, one_sd_above - mean


@dataclass(frozen=True)
class Linearisation:
    """Each observed output, transformed, as intercept + θ slopes, give or take a row like those of the `remainders`.

    The mappings are by output. The fields' names are the keys of the stored stage "regression".
    """

    points: Array
    """The θ that were run: (sets, parameters)."""
    intercepts: Mapping[str, Array]
    """(measured values,)"""
    slopes: Mapping[str, Array]
    """(parameters, measured values)"""
    remainders: Mapping[str, Array]
    """The runs less the fitted plane: (sets, measured values)."""

    @classmethod
    def regress(cls, points: Array, simulated: Mapping[str, Array]) -> "Linearisation":
        """Fit a plane by least squares to each output's runs (sets, measured values) at the rows of `points`."""
        centre = points.mean(axis=0)
        intercepts = {}
        slopes = {}
        remainders = {}
        for name, runs in simulated.items():
            mean_run = runs.mean(axis=0)
            slopes[name] = np.linalg.lstsq(points - centre, runs - mean_run)[0]
            intercepts[name] = mean_run - centre @ slopes[name]
            remainders[name] = runs - intercepts[name] - points @ slopes[name]
        return cls(points, intercepts, slopes, remainders)

    def __call__(self, points: Array) -> dict[str, Array]:
        """Return each output's plane at points (…, parameters), as (…, measured values)."""
        return {name: intercept + points @ self.slopes[name] for name, intercept in self.intercepts.items()}


@dataclass(frozen=True)
class LocalPosterior:
    """The normal posterior of θ at one upstream point."""

    mean: Array
    covariance: Array
    """With the linearisation's error added."""
    shift: float
    """The most that this error may move a parameter, in the sds that it would have without the error."""
    left_out_residuals: Array
    """Each measured value's whitened residual when it is predicted from the others."""
    left_out_variances: Array
    """The variances of those predictions."""

    @classmethod
    def solve(
        cls, problem: Problem, prior: Prior, linearisation: Linearisation, without: int | None = None
    ) -> "LocalPosterior":
        """Return the posterior of θ, whose prior is `prior`, from all the experiments but the one `without` names.

        Let the whitened measurements, less the intercept, be z ≈ θ G, and let the stand-in prior have the mean m and
        the diagonal precision P. Then the covariance is C = (G Gᵀ + P)⁻¹, and the mean is C (G z + P m).
        """
        set_count, size = linearisation.points.shape
        prior_mean, prior_sd = stand_in_prior(prior)
        measurements, slopes, remainders = _whiten(problem, linearisation, without)
        covariance = np.linalg.inv(slopes @ slopes.T + np.diag(prior_sd**-2.0))
        mean = covariance @ (slopes @ measurements + prior_mean / prior_sd**2)

        # The remainders are correlated along a curve, so they count by how far each would move the estimate.
        # They are scaled so that sums of their squares are variances.
        growth = _remainders_growth(linearisation.points, np.clip(mean, *prior.bounds()))
        remainders *= growth / np.sqrt(set_count - size - 1)
        moves = remainders @ slopes.T @ covariance
        shift = float(np.sqrt(np.max(np.sum(moves**2, axis=0) / covariance.diagonal())))

        # A value's leverage h is its weight in its own fit. Leaving it out divides its residual by 1 − h.
        leverage = np.minimum(np.einsum("pn,pq,qn->n", slopes, covariance, slopes), 1 - 1e-9)
        left_out_residuals = (measurements - mean @ slopes) / (1 - leverage)
        left_out_variances = leverage / (1 - leverage) + np.sum(remainders**2, axis=0)
        return cls(mean, covariance + moves.T @ moves, shift, left_out_residuals, left_out_variances)


class _Whitened(NamedTuple):
    """A linearisation of all the outputs side by side, in units in which the noise is independent with an sd of 1."""

    measurements: Array
    """Less the intercept: (values,)."""
    slopes: Array
    """(parameters, values)"""
    remainders: Array
    """(sets, values)"""


def _whiten(problem: Problem, linearisation: Linearisation, without: int | None) -> _Whitened:
    """Whiten a linearisation and the measurements, leaving out the experiment `without` if there is one.

    A whitened residual is linear in the outputs. So the slopes and the remainders are how much it falls from θ = 0,
    with a unit step in each parameter and with each remainder added.
    """
    size = linearisation.points.shape[1]
    origin_and_steps = np.vstack([np.zeros(size), np.eye(size)])
    outputs = {}
    for name, on_plane in linearisation(origin_and_steps).items():
        with_remainders = on_plane[0] + linearisation.remainders[name]
        outputs[name] = np.vstack([on_plane, with_remainders])

    data, compared = compared_without(problem.data, without, outputs)
    by_output = [whiten(measured.noise, measured.values - compared[output.name]) for output, measured in data.measured]
    residuals = np.hstack(by_output)
    at_origin = residuals[0]
    return _Whitened(at_origin, at_origin - residuals[1 : size + 1], at_origin - residuals[size + 1 :])


def _remainders_growth(points: Array, estimate: Array) -> float:
    """Return how many times larger the linearisation's error is at an estimate than among the `points` that were run.

    Beyond those it grows as the square of the distance: Mahalanobis's, whose square is about 1 a parameter among them.
    """
    size: int = points.shape[1]
    covariance = np.atleast_2d(np.cov(points, rowvar=False)) + 1e-300 * np.eye(size)
    offset = estimate - points.mean(axis=0)
    squared_distance = float(offset @ np.linalg.pinv(covariance) @ offset)
    return max(1.0, squared_distance / size)
