"""The warnings `not-identified` and `at-bound`: where the prior, and not the measurements, decides."""

from collections.abc import Sequence

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.priors.space import Space
from calibrant.derivatives import jacobian
from calibrant.hashing import generator
from calibrant.samplers.climb import LeastSquares, least_squares
from calibrant.samplers.target import Target
from calibrant.store.records import Record

_AS_WIDE = 0.8
"""A posterior this wide beside its prior has learnt next to nothing."""
_BLIND = 0.25
"""And so has one whose measurements carry less than this share of the prior's precision."""


def not_identified(space: Space, values: Array, names: Sequence[str], blind: Sequence[str]) -> str | None:
    """A sentence about those of `names` that the measurements leave open, alone or together."""
    if not (columns := [space.names.index(name) for name in names]):
        return None
    prior = space.draw(4000, generator(0, "identified"))[:, columns]
    points = space.points(values.reshape(-1, values.shape[-1]))[:, columns]
    points = points[np.isfinite(points).all(axis=1)]
    ratios = points.std(axis=0) / prior.std(axis=0)
    alone = [name for name, ratio in zip(names, ratios, strict=True) if ratio > _AS_WIDE]
    together = [name for name in blind if name not in alone]
    if len(rest := [index for index, name in enumerate(names) if name not in alone]) > 1:
        root = np.linalg.inv(np.linalg.cholesky(np.cov(prior[:, rest], rowvar=False)))
        variances, directions = np.linalg.eigh(root @ np.cov(points[:, rest], rowvar=False) @ root.T)
        if variances[-1] > _AS_WIDE**2:
            loadings = np.abs(root.T @ directions[:, -1]) * prior[:, rest].std(axis=0)
            together += [names[index] for index, one in zip(rest, loadings, strict=True) if one > 0.3 * loadings.max()]
    sentences = []
    if alone:
        sentences.append(
            f"The measurements say little of {_listed(alone)}: the posterior is nearly as wide as the prior."
        )
    if together := [name for name in names if name in together]:
        partners = [name for name in names if name in together or (name in alone and name in blind)]
        partners += [name for name in blind if name not in names]
        sentences.append(
            f"Changes of {_listed(partners)} offset each other, so the priors decide their intervals."
            if partners[1:]
            else f"Near the posterior, {partners[0]} hardly changes the measured outputs."
        )
    return " ".join([*sentences, "Hold one fixed, or measure something that it affects."]) if sentences else None


def linear_view(target: Target, values: Array) -> Record:
    """The least-squares estimate from some draws, and what the slopes at those draws cannot see."""
    best = least_squares(target, target.space.points(values[:3]))
    estimate = {} if best is None else dict(zip(target.space.parameters, best.tolist(), strict=False))
    return {"least_squares": estimate, "blind": _blind_spots(target, values)}


def _blind_spots(target: Target, values: Array) -> list[str]:
    """The parameters that move along a direction in which the residuals do not change, at most of some draws.

    A curved ridge may end at the bounds long before it has spread any one parameter over its prior.
    """
    space, likelihood, size = target.space, target.likelihood, len(target.space.parameters)
    assert isinstance(likelihood, LeastSquares)
    points, found = space.points(values), []
    for point, own in zip(points, values, strict=True):
        step = np.minimum(1e-3, 0.3 * points.std(axis=0) + 1e-9)[:size]
        noise_levels = np.where(likelihood.noise_axes < 0, 1, own[likelihood.noise_axes])

        def whitened_residuals(shifted: Array, noise_levels: Array = noise_levels) -> Array:
            return np.asarray(likelihood.residuals(space.values(shifted)) / noise_levels)

        with np.errstate(all="ignore"):
            slopes = jacobian(whitened_residuals, point, step, space.bounds())
        if np.isfinite(slopes).all() and slopes.any(axis=1).all():  # No slope at all may be a template's rounding.
            precisions, directions = np.linalg.eigh(slopes @ slopes.T)
            # Relative to each parameter's own spread, so that one which moves little along the ridge still counts.
            loadings = np.sum(directions[:, precisions < _BLIND] ** 2, axis=1) ** 0.5 / (
                points.std(axis=0)[:size] + 1e-300
            )
            found.append(loadings > 0.3 * loadings.max())
    shares = np.sum(found, axis=0) / len(points) if found else np.zeros(size)
    return [name for name, share in zip(space.parameters, shares, strict=True) if share > 0.7]


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
