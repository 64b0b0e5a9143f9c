"""Whether a descent has ended, and its next evaluations if not."""

import math

import numpy as np

from calibrant.arrays import Array
from calibrant.learn.search.descents import FIRST_RADIUS, Descent
from calibrant.learn.search.evaluations import Evaluations
from calibrant.learn.search.local_model import LocalModel

# A descent has arrived once its model promises less than this fall of the misfit for each parameter. A typical draw of
# the posterior lies 1 above the mode for each.
_NEGLIGIBLE_GAIN = 0.25
# It is given up if so many times the runs of a plane have lowered its misfit by less than the second figure, or have
# closed less than the third figure's share of its gap to the best. The best one gets twice as many.
_PATIENCE = 3
_LEAST_FALL = 0.5
_LEAST_SHARE_OF_GAP = 0.1
_SMALLEST_RADIUS = 1e-9
# From so many evaluations in a batch, one is a second step, of this share of the first one's length.
_EVALUATIONS_FOR_TWO_STEPS = 4
_SECOND_STEP = 0.4
# The other evaluations give slopes. They lie this share of the step's length from its middle.
_SPREAD = 0.1


def has_ended(descent: Descent, evaluations: Evaluations, rng: np.random.Generator) -> bool:
    """Say whether a descent has reached a mode, or makes too little headway to be worth more runs."""
    size = evaluations.points.shape[1]
    history = descent.history
    if descent.is_waiting or len(history) < size + 1:
        return descent.radius < _SMALLEST_RADIUS

    misfit = evaluations.misfits[descent.centre]
    patience = _PATIENCE * (size + 1) * (2 if misfit == evaluations.misfits.min() else 1)
    least_fall = max(_LEAST_FALL, _LEAST_SHARE_OF_GAP * (misfit - evaluations.misfits.min()))
    if len(history) >= patience and history[-patience] - misfit < least_fall:
        return True

    model = LocalModel(evaluations, descent.centre, descent.radius)
    radii = (descent.radius, max(2 * descent.radius, FIRST_RADIUS * np.sqrt(size)))
    return all(model.minimum(radius, rng)[1] < _NEGLIGIBLE_GAIN * size for radius in radii)


def next_points(evaluations: Evaluations, descents: list[Descent], count: int, rng: np.random.Generator) -> Array:
    """Return about `count` points to evaluate. The first descent gets half, the next half of the rest, and so on."""
    size = evaluations.points.shape[1]
    points = [np.empty((0, size))]
    left = count
    for descent in descents:
        if left <= 0:
            break
        if descent.is_waiting:
            continue
        share = min(max(2, math.ceil(left / 2)), size + 1)
        if left - share == 1:  # One alone would not renew a model's slopes.
            share += 1
        points.append(_points_of(descent, evaluations, share, rng))
        left -= share
    return np.vstack(points)


def _points_of(descent: Descent, evaluations: Evaluations, count: int, rng: np.random.Generator) -> Array:
    """Return `count` points for one descent: its steps, and others that improve its model on the way."""
    model = LocalModel(evaluations, descent.centre, descent.radius)
    aim, _ = model.minimum(descent.radius, rng)
    length = float(np.linalg.norm(aim - model.centre))
    spread = _SPREAD * np.linalg.norm((aim - model.centre) / model.units)
    steps = [aim]
    if length < 1e-3 * descent.radius:
        steps = []
        spread = _SPREAD * descent.radius
    elif count >= _EVALUATIONS_FOR_TWO_STEPS:
        steps.append(model.minimum(_SECOND_STEP * length, rng)[0])

    middle = (model.centre + aim) / 2
    candidates = _around(middle, spread * model.units, evaluations, rng)
    chosen = _least_known(model, np.vstack([middle, *steps]), candidates, count - len(steps))
    return np.vstack([*steps, chosen])


def _around(point: Array, semi_axes: Array, evaluations: Evaluations, rng: np.random.Generator) -> Array:
    """Return random points that the prior allows, on an ellipsoid around one."""
    directions = rng.standard_normal((4 * len(point) + 16, len(point)))
    offsets = semi_axes * directions / np.linalg.norm(directions, axis=1, keepdims=True)

    prior = evaluations.misfit.prior
    lower, upper = prior.bounds()
    is_outside = (point + offsets < lower) | (point + offsets > upper)
    points = point + np.where(is_outside, -offsets, offsets)
    log_prior, _ = prior.log_prior(points)
    return np.asarray(points[np.isfinite(log_prior)])


def _least_known(model: LocalModel, known: Array, candidates: Array, count: int) -> Array:
    """Return up to `count` candidates, each where the model knows least, given the `known` points and those before."""
    covariance = model.covariance(np.vstack([known, candidates]))
    chosen: list[int] = []
    for turn in range(len(known) + min(count, len(candidates))):
        index = turn
        if turn >= len(known):
            variances = covariance.diagonal()[len(known) :].copy()
            variances[chosen] = -np.inf
            chosen.append(int(variances.argmax()))
            index = len(known) + chosen[-1]
        covariance -= np.outer(covariance[index], covariance[index]) / max(covariance[index, index], 1e-12)
    return np.asarray(candidates[chosen])
