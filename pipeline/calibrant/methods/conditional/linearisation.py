"""The simulator at one upstream point as a linear function of the calibrated parameters θ, and θ's posterior there.

θ is in the samplers' coordinates. The prior enters as a normal stand-in, which `conditional_draws` divides out again.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.priors.space import Space
from calibrant.likelihoods.comparison import residuals_without


def stand_in(space: Space) -> tuple[Array, Array]:
    """The mean and sd of each axis's: the prior itself if that is normal, and else one three times as wide."""
    moments = []
    for axis in space.axes:
        centre, sd = np.zeros(1), np.full(1, 3.0)
        if axis.prior.kind in ("normal", "lognormal"):
            ends = np.cumsum(axis.prior.shape)
            centre, above = np.split(axis.coordinate(np.exp(ends) if axis.prior.kind == "lognormal" else ends), 2)
            sd = above - centre
        moments.append((centre[0], sd[0]))
    return np.array(moments)[:, 0], np.array(moments)[:, 1]


@dataclass(frozen=True)
class Linear:
    """Each observed output, transformed, is intercept + θ slopes, give or take rows like the `remainders`."""

    points: Array
    intercepts: Mapping[str, Array]
    slopes: Mapping[str, Array]
    remainders: Mapping[str, Array]

    @classmethod
    def regress(cls, points: Array, simulated: Mapping[str, Array]) -> "Linear":
        centre, fits = points.mean(axis=0), {}
        for name, own in simulated.items():
            slopes = np.linalg.lstsq(points - centre, own - own.mean(axis=0))[0]
            fits[name] = (intercept := own.mean(axis=0) - centre @ slopes), slopes, own - intercept - points @ slopes
        return cls(points, *({name: fit[part] for name, fit in fits.items()} for part in range(3)))

    def __call__(self, points: Array) -> dict[str, Array]:
        return {name: intercept + points @ self.slopes[name] for name, intercept in self.intercepts.items()}


@dataclass(frozen=True)
class Local:
    """The normal posterior at one upstream point."""

    mean: Array
    covariance: Array
    """With the linearisation's error."""
    shift: float
    """How far that error may move a parameter, in the sds that the measurements alone would leave."""
    left_out: Array
    """Each measured value's whitened residual when predicted from the others, and that prediction's variance."""

    @classmethod
    def solve(cls, campaign: Campaign, space: Space, linear: Linear, without: int | None = None) -> "Local":
        (count, size), (centre, sd) = linear.points.shape, stand_in(space)
        at = linear(np.vstack([np.zeros(size), np.eye(size)]))
        rows = {name: np.vstack([own, own[0] + linear.remainders[name]]) for name, own in at.items()}
        whitened = np.hstack(residuals_without(campaign, without, rows))
        target, slopes, remainders = (
            whitened[0],
            whitened[0] - whitened[1 : size + 1],
            whitened[0] - whitened[size + 1 :],
        )
        covariance = np.linalg.inv(slopes @ slopes.T + np.diag(sd**-2.0))
        mean = covariance @ (slopes @ target + centre / sd**2)
        # The remainders are correlated along a curve, so they count by how far each would move the estimate.
        # Beyond the sweep they grow as the square of the distance.
        spread = np.atleast_2d(np.cov(linear.points, rowvar=False)) + 1e-300 * np.eye(size)
        beyond = np.clip(mean, *space.bounds()) - linear.points.mean(axis=0)
        remainders *= max(1.0, float(beyond @ np.linalg.pinv(spread) @ beyond) / size) / np.sqrt(count - size - 1)
        moves = remainders @ slopes.T @ covariance
        leverage = np.minimum(np.einsum("pn,pq,qn->n", slopes, covariance, slopes), 1 - 1e-9)
        left_out = (target - mean @ slopes) / (1 - leverage), leverage / (1 - leverage) + np.sum(remainders**2, axis=0)
        shift = float(np.sqrt(np.max(np.sum(moves**2, axis=0) / covariance.diagonal())))
        return cls(mean, covariance + moves.T @ moves, shift, np.array(left_out))
