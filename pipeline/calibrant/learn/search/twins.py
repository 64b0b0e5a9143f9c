"""Twins of a mode: other modes that differ from it by swapping two parameters, or by the sign of one.

Two rates of decay can often be swapped, if their amplitudes follow. Under wide priors such a twin lies so near that
descents on their way to either are taken for one. So the best mode's mirror *images* are run by themselves.
"""

from itertools import combinations

import numpy as np

from calibrant.arrays import Array
from calibrant.learn.search.evaluations import Evaluations
from calibrant.learn.search.local_model import LocalModel
from calibrant.model.priors.prior import Prior

# So many images are run for each parameter, the nearest first. Other starts find the far ones.
_IMAGES_PER_PARAMETER = 2
# One that is nearer than this, in sds of the prior, is the mode itself.
_SAME = 1e-3
# A run is at an image within this share of that image's distance. A template may have rounded it.
_ROUNDING = 0.05
# An image may lead to a twin if the other parameters can take up all but this share of its squared change of residuals.
_LEFT_OVER = 0.01


def mirror_images(prior: Prior, centre: Array) -> Array:
    """Return the points that the prior allows of those with two of a centre's values swapped, or one's sign."""
    size = len(centre)
    values = prior.values(centre[None])[0]
    images = list(values * (1 - 2 * np.eye(size)))
    for first, second in combinations(range(size), 2):
        swapped = values.copy()
        swapped[[first, second]] = values[[second, first]]
        images.append(swapped)

    points = prior.points(np.array(images)[prior.allows(np.array(images))])
    distances = np.linalg.norm(points - centre, axis=1)
    nearest = [index for index in np.argsort(distances) if _SAME < distances[index] < np.inf]
    return np.asarray(points[nearest[: _IMAGES_PER_PARAMETER * size]])


def are_images(prior: Prior, points: Array, centre: Array) -> Array:
    """Return a mask of the points that lie at one of a centre's mirror images."""
    images = mirror_images(prior, centre)
    misses = np.linalg.norm(points[:, None] - images, axis=2)
    return np.asarray((misses < _ROUNDING * np.linalg.norm(images - centre, axis=1)).any(axis=1))


def promising_images(evaluations: Evaluations, centre: int, images: Array) -> list[int]:
    """Return those evaluations of a centre's images that the parameters which stayed could make fit as well."""
    model = LocalModel.through_neighbours(evaluations, centre)
    _, slopes = model.linearised(model.centre)
    value_count = len(slopes) - len(model.centre)  # The prior's residuals come last.

    promising = []
    for image in images[np.isfinite(evaluations.misfits[images])].tolist():
        pair = [centre, image]
        residuals = evaluations.misfit.residuals(evaluations.points[pair], evaluations.outputs[pair])
        change = (residuals[1] - residuals[0])[:value_count]
        has_stayed = np.isclose(evaluations.points[image], model.centre)
        others = slopes[:value_count, has_stayed]
        left_over = change - others @ np.linalg.lstsq(others, change)[0]
        if np.hypot.reduce(np.abs(left_over)) < np.sqrt(evaluations.tolerance + _LEFT_OVER * change @ change):
            promising.append(image)
    return promising
