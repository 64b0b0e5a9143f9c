"""Holding the modes that the search has found at a cheap level against the finest level.

An *anchor* is a parameter set that has been run at both. The gap there corrects the cheap level, on which the search
then goes on, until each mode has an anchor of its own.
"""

import numpy as np

from calibrant.arrays import Array
from calibrant.kernels import squared_distances
from calibrant.learn.search.descents import FIRST_RADIUS
from calibrant.learn.search.evaluations import Evaluations
from calibrant.learn.search.search import Search
from calibrant.store.ledger import SEARCH

# An anchor serves a neighbourhood from up to so many of its radii.
_REACH = 1.5
# Other descents get anchors while there are fewer than the first number in all. From the second, the modes that a
# correction leads to are taken never to settle.
_ANCHORS_FOR_RIVALS = 6
_MOST_ANCHORS = 12
# The cheap level has misled if its own best fit leaves less than this share of the squares that the finest one leaves.
_MISLEADING_SHARE = 0.25


def missing_anchors(search: Search) -> Array:
    """Return the values of the sets to run at the finest level: one in each mode that lacks it, or else a rival's."""
    evaluations = search.evaluations
    if len(search.problem.levels) == 1 or search.lacks_starts:
        return evaluations.values[:0]

    anchors = evaluations.anchors[np.isfinite(evaluations.misfits[evaluations.anchors])]
    missing = []
    for neighbourhood in search.neighbourhoods:
        remoteness = neighbourhood.remoteness(evaluations.values)
        if not (remoteness[anchors] < _REACH).any():
            missing.append(int(np.where(remoteness < 1, evaluations.misfits, np.inf).argmin()))
    if not missing and len(evaluations.anchors) < _ANCHORS_FOR_RIVALS:
        missing = _rivals(search)[:1]
    return evaluations.values[missing]


def is_misled(search: Search) -> bool:
    """Say whether the corrections lead nowhere, or to a far worse fit than the cheap level had promised."""
    evaluations = search.evaluations
    if not len(evaluations.anchors) or search.lacks_starts:
        return False
    if len(missing_anchors(search)):
        return bool(np.sum(evaluations.purposes[evaluations.anchors] == SEARCH) >= _MOST_ANCHORS)

    promised = _squares(evaluations, evaluations.points, evaluations.uncorrected)
    best = [int(evaluations.misfits.argmin())]
    (found,) = _squares(evaluations, evaluations.points[best], evaluations.outputs[best])
    return bool(np.nanmin(promised) < _MISLEADING_SHARE * (found - evaluations.tolerance))


def _rivals(search: Search) -> list[int]:
    """Return the ends of descents far from every anchor that might fit best, if their gap is not that of the best."""
    evaluations = search.evaluations
    points = evaluations.points
    best = int(evaluations.misfits.argmin())
    corrected, uncorrected = evaluations.misfit.residuals(
        points[[best, best]], np.array([evaluations.outputs[best], evaluations.uncorrected[best]])
    )
    reach = np.linalg.norm(corrected) + np.linalg.norm(corrected - uncorrected)

    ends = [stepper.descent.centre for stepper in search.steppers if stepper.descent.history and stepper.has_ended]
    could_fit = _squares(evaluations, points[ends], evaluations.outputs[ends]) < reach**2
    to_anchors = squared_distances(points[ends], points[evaluations.anchors]).min(axis=1, initial=np.inf)
    is_far = to_anchors > FIRST_RADIUS**2 * points.shape[1]
    return [end for end, is_rival in zip(ends, could_fit & is_far, strict=True) if is_rival]


def _squares(evaluations: Evaluations, points: Array, outputs: Array) -> Array:
    """Return each row's sum of squared residuals, under the noise that suits the best evaluation."""
    best = evaluations.misfits.argmin()
    with np.errstate(all="ignore"):
        residuals = evaluations.misfit.residuals(
            np.vstack([evaluations.points[best], points]), np.vstack([evaluations.outputs[best], outputs])
        )
        return np.asarray(np.sum(residuals[1:] ** 2, axis=1))
