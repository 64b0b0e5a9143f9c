"""Whether a descent has ended, and its next evaluations if not."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calibrant.arrays import Array
from calibrant.learn.search.descents import FIRST_RADIUS, Descent
from calibrant.learn.search.evaluations import Evaluations
from calibrant.learn.search.local_model import LocalModel
from calibrant.learn.search.scans import scan_around

# A descent has arrived once its model promises less than this fall of the misfit for each parameter. A typical draw of
# the posterior lies 1 above the mode for each.
_NEGLIGIBLE_GAIN = 0.25
# It is given up if so many times the runs of a plane have lowered its misfit by less than the second figure, or have
# closed less than the third figure's share of its gap to the best. The best one gets twice as many.
_PATIENCE = 3
_LEAST_FALL = 0.5
_LEAST_SHARE_OF_GAP = 0.1
_SMALLEST_RADIUS = 1e-9
# A descent that goes on is scanned after so many times the runs of a plane.
_SCAN_INTERVAL = 5
# From so many evaluations in a batch, one is a second step, of this share of the first one's length.
_EVALUATIONS_FOR_TWO_STEPS = 4
_SECOND_STEP = 0.4
# The other evaluations give slopes. They lie this share of the step's length from its middle.
_SPREAD = 0.1


@dataclass(frozen=True)
class Stepper:
    """Judges one descent, and proposes its next evaluations."""

    descent: Descent
    evaluations: Evaluations
    rng: np.random.Generator

    @property
    def has_ended(self) -> bool:
        """Whether it has stopped, and no scan may yet move it."""
        return self._has_stopped and not len(self._scan)

    def next_points(self, count: int) -> Array:
        """Return a scan if one is due; or else `count` points: steps, and others that improve the model."""
        if len(self._scan):
            return self._scan

        model = self._model
        radius = self.descent.radius
        aim, _ = model.minimum(radius, self.rng)
        length = float(np.linalg.norm(aim - model.centre))
        spread = _SPREAD * np.linalg.norm((aim - model.centre) / model.units)
        steps = [aim]
        if length < 1e-3 * radius:
            steps = []
            spread = _SPREAD * radius
        elif count >= _EVALUATIONS_FOR_TWO_STEPS:
            steps.append(model.minimum(_SECOND_STEP * length, self.rng)[0])
        if self.descent.hint is not None and self.evaluations.allows(self.descent.hint[None])[0]:
            steps.append(self.descent.hint)

        middle = (model.centre + aim) / 2
        candidates = _around(middle, spread * model.units, self.evaluations, self.rng)
        chosen = _least_known(model, np.vstack([middle, *steps]), candidates, max(count - len(steps), 0))
        return np.vstack([*steps, chosen])

    @cached_property
    def _model(self) -> LocalModel:
        return LocalModel(self.evaluations, self.descent.centre, self.descent.radius)

    @property
    def _misfit(self) -> float:
        return float(self.evaluations.misfits[self.descent.centre])

    @property
    def _gap(self) -> float:
        """How far its misfit lies above the best."""
        return self._misfit - float(self.evaluations.misfits.min())

    @cached_property
    def _has_stopped(self) -> bool:
        """Whether it has reached a mode, or makes too little headway to be worth more steps."""
        descent = self.descent
        size = self.evaluations.points.shape[1]
        if descent.is_waiting or len(descent.history) < size + 1:
            return descent.radius < _SMALLEST_RADIUS

        patience = _PATIENCE * (size + 1) * (1 if self._gap else 2)
        least_fall = max(_LEAST_FALL, _LEAST_SHARE_OF_GAP * self._gap)
        if len(descent.history) >= patience and descent.history[-patience] - self._misfit < least_fall:
            return True

        radii = (descent.radius, max(2 * descent.radius, FIRST_RADIUS * np.sqrt(size)))
        return all(self._model.minimum(radius, self.rng)[1] < _NEGLIGIBLE_GAIN * size for radius in radii)

    @cached_property
    def _scan(self) -> Array:
        """The points of a scan. The best descent gets one when it stops, and now and then on its way."""
        descent = self.descent
        size = self.evaluations.points.shape[1]
        is_time = self._has_stopped or len(descent.history) - descent.history_at_scan > _SCAN_INTERVAL * (size + 1)
        has_moved = self._misfit < descent.misfit_at_scan - self.evaluations.tolerance
        if self._gap > self.evaluations.tolerance or not is_time or not has_moved:
            return np.empty((0, size))
        residuals, slopes = self._model.linearised(self._model.centre)
        return scan_around(self.evaluations.misfit.prior, self._model.centre, residuals, slopes, self.rng)


def next_points(steppers: Iterable[Stepper], count: int) -> list[Array]:
    """Return about `count` points to evaluate. The first descent gets half, the next half of the rest, and so on."""
    points: list[Array] = []
    for stepper in steppers:
        left = count - len(points)
        if left <= 0:
            break
        if stepper.descent.is_waiting or stepper.has_ended:
            continue
        share = min(max(2, math.ceil(left / 2)), stepper.evaluations.points.shape[1] + 1)
        if left - share == 1:  # One alone would not renew a model's slopes.
            share += 1
        points += list(stepper.next_points(share))
    return points


def _around(point: Array, semi_axes: Array, evaluations: Evaluations, rng: np.random.Generator) -> Array:
    """Return random points that the prior allows, on an ellipsoid around one."""
    directions = rng.standard_normal((4 * len(point) + 16, len(point)))
    offsets = semi_axes * directions / np.linalg.norm(directions, axis=1, keepdims=True)

    lower, upper = evaluations.misfit.prior.bounds()
    is_outside = (point + offsets < lower) | (point + offsets > upper)
    points = point + np.where(is_outside, -offsets, offsets)
    return np.asarray(points[evaluations.allows(points)])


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
