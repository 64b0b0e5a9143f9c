"""The warning `not-identified`: given when the prior, and not the measurements, decides a parameter's interval.

There are two signs of that. The posterior of a parameter, or of a combination of them, is nearly as wide as its prior.
Or the residuals' Jacobian is nearly singular, so that some parameters (called `blind`) can change together without
changing them. The second takes evaluations of the likelihood, so `linear_view` looks for it beforehand, as a stage.

Widths and derivatives are taken in the sampler's coordinates (*points*), in which each prior has an sd of about 1.
"""

from collections.abc import Sequence

import numpy as np

from calibrant import spelling
from calibrant.arrays import Array
from calibrant.derivatives import jacobian
from calibrant.hashing import generator
from calibrant.infer.least_squares import least_squares
from calibrant.model.model import Model
from calibrant.model.priors.prior import Prior
from calibrant.store.records import Record

_AS_WIDE = 0.8
"""A posterior this wide beside its prior has learnt next to nothing."""
_BLIND_PRECISION = 0.25
"""And so has one whose measurements carry less than this share of the prior's precision."""
_LEAST_LOADING = 0.3
"""A parameter is named for a direction if its loading is over this share of the largest. Less would name bystanders."""
_BLIND_DRAWS = 0.7
"""A parameter is blind if it is so at over this share of the draws, and not just at an odd flat spot."""

_SDS_OF_REACH = 4
"""Least squares may go so many of the posterior's sds from its mean, even beyond the first design."""


def not_identified(prior: Prior, values: Array, names: Sequence[str], blind: Sequence[str]) -> str | None:
    """Return the warning's message, if the measurements leave any of the parameters in `names` open, alone or together.

    `values` are the posterior's draws (…, axes). `blind` comes from `linear_view`, and may go beyond `names`.
    """
    if not names:
        return None

    columns = [prior.names.index(name) for name in names]
    marginal = prior.draw(4000, generator(0, "identified"))[:, columns]
    posterior = prior.points(values.reshape(-1, values.shape[-1]))[:, columns]
    posterior = posterior[np.isfinite(posterior).all(axis=1)]

    width_ratios = posterior.std(axis=0) / marginal.std(axis=0)
    open_alone = [name for name, ratio in zip(names, width_ratios, strict=True) if ratio > _AS_WIDE]

    narrow = [index for index, name in enumerate(names) if name not in open_alone]
    open_together = [names[index] for index in narrow if names[index] in blind]
    if len(narrow) > 1:
        on_ridge = _in_wide_combination(marginal[:, narrow], posterior[:, narrow], is_joint=bool(prior.dependences))
        open_together += [names[narrow[position]] for position in np.flatnonzero(on_ridge)]

    sentences = []
    if open_alone:
        listed = spelling.listed(open_alone)
        sentences.append(f"The measurements say little of {listed}: the posterior is nearly as wide as the prior.")
    if open_together:
        # Every blind parameter is part of the ridge, even if it is open alone too, or is not among `names`.
        partners = [name for name in names if name in open_together or name in blind]
        partners += [name for name in blind if name not in names]
        sentences.append(_describe_ridge(partners))

    if not sentences:
        return None
    return " ".join([*sentences, "Hold one fixed, or measure what it affects: `calibrant suggest` ranks experiments."])


def _in_wide_combination(prior: Array, posterior: Array, is_joint: bool) -> Array:
    """Return a mask of the parameters in the combination that has narrowed least, if it is nearly as wide as before.

    Both arrays are points (draws, parameters). Once the prior is whitened, the posterior covariance's largest
    eigenvalue is the largest ratio of posterior to prior variance that any linear combination has.
    """
    prior_covariance = np.cov(prior, rowvar=False)
    if is_joint:
        prior_covariance = _without_narrow_directions(prior_covariance)
    whitener = np.linalg.inv(np.linalg.cholesky(prior_covariance))
    variance_ratios, directions = np.linalg.eigh(whitener @ np.cov(posterior, rowvar=False) @ whitener.T)
    if variance_ratios[-1] > _AS_WIDE**2:
        loadings = np.abs(whitener.T @ directions[:, -1]) * prior.std(axis=0)
        return np.asarray(loadings > _LEAST_LOADING * loadings.max())
    return np.zeros(prior.shape[1], dtype=bool)


def _without_narrow_directions(covariance: Array) -> Array:
    """Return a joint prior's covariance, widened wherever it is narrower than independent parameters would be.

    A combination that the prior has pinned down already is no ridge, however little the measurements add to it.
    """
    sds = np.sqrt(covariance.diagonal())
    variances, directions = np.linalg.eigh(covariance / np.outer(sds, sds))
    widened = (directions * np.maximum(variances, 1)) @ directions.T
    return np.asarray(widened * np.outer(sds, sds))


def _describe_ridge(partners: Sequence[str]) -> str:
    """Return the sentence about parameters that offset each other, or about a single one that has no effect."""
    if len(partners) > 1:
        return f"Changes of {spelling.listed(partners)} offset each other, so the priors decide their intervals."
    return f"Near the posterior, {partners[0]} hardly changes the measured outputs."


def linear_view(model: Model, values: Array) -> Record:
    """Return what the residuals' Jacobian says near a few draws (draws, axes), as a stage's record.

    "least_squares" is the best fit from the first three draws, by parameter, and None where that is not determined.
    "blind" lists the parameters that can change together without changing the residuals.
    """
    return {"least_squares": _determined_fit(model, values), "blind": _blind_parameters(model, values)}


def _determined_fit(model: Model, values: Array) -> dict[str, float | None]:
    """Return the least-squares estimate within the range of the runs and of some draws, or nothing if there is none.

    A parameter is not determined if it has run to an end of that range which is no bound of its prior, or if the
    measurements alone would leave it wider than its prior.
    """
    prior = model.prior
    count = len(prior.parameters)
    points = prior.points(values)
    ranges = prior.of_parameters().points(np.transpose([prior.design_range(axis) for axis in prior.axes[:count]]))
    margin = _SDS_OF_REACH * points.std(axis=0)[:count]
    hard_lower, hard_upper = prior.bounds()[:, :count]
    lower = np.maximum(np.minimum(ranges[0], points.mean(axis=0)[:count] - margin), hard_lower)
    upper = np.minimum(np.maximum(ranges[1], points.mean(axis=0)[:count] + margin), hard_upper)
    best_fit = least_squares(model, points[:3], (lower, upper))
    if best_fit is None:
        return {}

    point = prior.points(best_fit)
    slopes = np.nan_to_num(_whitened_jacobian(model, point, best_fit, _steps(points[:, :count])), posinf=0, neginf=0)
    singular_values, directions = np.linalg.svd(np.vstack([slopes.T, 1e-3 * np.eye(count)]), full_matrices=False)[1:]
    is_open = np.sum((directions.T / singular_values) ** 2, axis=1) > 1
    near = 1e-3 * (upper - lower)
    is_open |= (point[:count] < lower + near) & (lower > hard_lower)
    is_open |= (point[:count] > upper - near) & (upper < hard_upper)
    is_open |= ~model.forward.covers(best_fit[None])[0]
    return {name: None if is_open[index] else float(best_fit[index]) for index, name in enumerate(prior.parameters)}


def _steps(points: Array) -> Array:
    """Return the finite difference for each parameter, given some of their draws in the sampler's coordinates."""
    return np.asarray(np.minimum(1e-3, 0.3 * points.std(axis=0) + 1e-9))


def _blind_parameters(model: Model, values: Array) -> list[str]:
    """Return the parameters that, at most of the draws, move along a direction in which the residuals hardly change.

    Widths alone would miss those: a curved ridge may end at the bounds long before it has spread any one parameter over
    its prior. With the whitened residuals' Jacobian J, the measurements' precision in each direction comes from J Jᵀ.
    """
    parameters = model.prior.parameters
    points = model.prior.points(values)
    spreads = points.std(axis=0)[: len(parameters)]
    steps = _steps(points[:, : len(parameters)])

    times_blind = np.zeros(len(parameters))
    for point, draw in zip(points, values, strict=True):
        slopes = _whitened_jacobian(model, point, draw, steps)
        # No slope at all may be a template's rounding.
        if not np.isfinite(slopes).all() or not slopes.any(axis=1).all():
            continue

        precisions, directions = np.linalg.eigh(slopes @ slopes.T)
        blind_directions = directions[:, precisions < _BLIND_PRECISION]
        # Relative to each parameter's own spread, so that one which moves little along the ridge still counts.
        loadings = np.sum(blind_directions**2, axis=1) ** 0.5 / (spreads + 1e-300)
        times_blind[loadings > _LEAST_LOADING * loadings.max()] += 1

    shares = times_blind / len(points)
    return [name for name, share in zip(parameters, shares, strict=True) if share > _BLIND_DRAWS]


def _whitened_jacobian(model: Model, point: Array, draw: Array, steps: Array) -> Array:
    """Return the residuals' Jacobian at one draw, in units of its noise: (parameters, residuals).

    `draw` holds its values and `point` its coordinates, in which `steps` gives each parameter's finite difference.
    """
    level_axes = model.errors.level_axes
    noise_levels = np.where(level_axes < 0, 1, draw[level_axes])

    def whitened_residuals(shifted: Array) -> Array:
        return np.asarray(model.residuals(model.prior.values(shifted)) / noise_levels)

    with np.errstate(all="ignore"):
        lower, upper = model.prior.bounds()
        return jacobian(whitened_residuals, point, steps, (lower, upper))
