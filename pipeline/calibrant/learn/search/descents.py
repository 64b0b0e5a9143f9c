"""Where the search's descents stand, as follows from the evaluations alone."""

from dataclasses import dataclass, field

import numpy as np

from calibrant.arrays import Array
from calibrant.learn.search.evaluations import Evaluations
from calibrant.learn.search.scans import are_of_scan, joined_moves
from calibrant.learn.search.twins import are_images, promising_images
from calibrant.store.ledger import AIMED_PURPOSES, SEARCH

FIRST_RADIUS = 0.2
"""Of a trust region, in sds of the prior for each parameter."""
_LARGEST_RADIUS = 0.4
_GROWTH = 2.0
_SHRINKAGE = 0.5
# An evaluation within so many radii was made for that descent.
_REACH = 1.5
# An evaluation starts a descent unless a better one lies within so many first radii. That is the rule of Rinnooy Kan
# and Timmer, "Stochastic global optimization methods".
_STARTS_APART = 2.0
_LEAST_GAIN_OF_SCAN = 1.0
# A descent from a mirror image begins with this share of its distance as the radius, so that it is not merged at once.
_RADIUS_OF_IMAGE = 0.3
_MOST_TWINS = 2


@dataclass
class Descent:
    """One trust-region descent."""

    centre: int
    """The index of its best evaluation."""
    radius: float
    history: list[float] = field(default_factory=list)
    """The centre's misfit before each of the evaluations that were made for it."""
    starts: int = 1
    """How many descents have run into it, itself included."""
    misfit_at_scan: float = np.inf
    """The centre's misfit when it was last scanned: see `scans.py`."""
    history_at_scan: int = 0
    """The length of its history then."""
    hint: Array | None = None
    """A point that joins all the moves which that scan found good, until it has been tried."""
    misfit_at_mirror: float = np.inf
    """The centre's misfit when its mirror images were run: see `twins.py`."""
    is_from_image: bool = False
    """Whether it began at one of those."""
    is_waiting: bool = False
    """Whether some of its runs have not ended."""


def follow_descents(evaluations: Evaluations) -> list[Descent]:
    """Return the descents after all the evaluations, the best first. Those that have not begun have no history."""
    misfits = evaluations.misfits
    descents: list[Descent] = []
    for batch in np.unique(evaluations.batches):
        new = np.flatnonzero(evaluations.batches == batch)
        purpose = evaluations.purposes[new[0]]
        is_claimed = np.zeros(len(new), dtype=bool)
        if purpose == SEARCH and descents and _are_all_images(evaluations, new, descents[0]):
            descents += _from_images(descents[0], evaluations, new)
            is_claimed[:] = True
        elif purpose == SEARCH:
            for descent in descents:
                is_claimed |= _claim(descent, evaluations, new)
        elif purpose in AIMED_PURPOSES and any(descent.history for descent in descents):
            # Runs at the posterior start a descent only if they show that the search had stopped short.
            is_claimed = misfits[new] > misfits[descents[0].centre] - evaluations.tolerance

        descents += _new_starts(evaluations, new[~is_claimed], batch)
        descents = _merged(descents, evaluations)
    return descents


def _claim(descent: Descent, evaluations: Evaluations, new: Array) -> Array:
    """Take a descent on by those of a batch's evaluations that were made for it, and return a mask of them."""
    points = evaluations.points[new]
    centre = evaluations.points[descent.centre]
    scale = np.sqrt(len(centre))
    distances = np.linalg.norm(points - centre, axis=1)
    is_scan = are_of_scan(points, centre)
    is_its_own = is_scan if is_scan.any() else distances < _REACH * descent.radius
    # Where a scan has left the plateau, another descent may begin.
    is_off_plateau = is_scan & (evaluations.misfits[new] > evaluations.misfits[descent.centre] + _LEAST_GAIN_OF_SCAN)

    if evaluations.is_pending[new[is_its_own]].any():
        descent.is_waiting = True
    elif is_scan.any():
        _learn_from_scan(descent, evaluations, new[is_scan], FIRST_RADIUS * scale)
    elif is_its_own.any():
        _advance(descent, evaluations, new[is_its_own], distances[is_its_own], _LARGEST_RADIUS * scale)
    return np.asarray(is_its_own & ~is_off_plateau)


def _new_starts(evaluations: Evaluations, free: Array, batch: int) -> list[Descent]:
    """Return a descent from each of some evaluations of a batch that has no better one near it."""
    points = evaluations.points
    misfits = evaluations.misfits
    radius = FIRST_RADIUS * np.sqrt(points.shape[1])
    starts = []
    for index in free[np.argsort(misfits[free], kind="stable")]:
        better = np.flatnonzero((evaluations.batches <= batch) & (misfits < misfits[index]))
        distances = np.linalg.norm(points[better] - points[index], axis=1)
        if np.isfinite(misfits[index]) and (distances > _STARTS_APART * radius).all():
            starts.append(Descent(int(index), radius))
    return starts


def _are_all_images(evaluations: Evaluations, new: Array, best: Descent) -> bool:
    return bool(are_images(evaluations.misfit.prior, evaluations.points[new], evaluations.points[best.centre]).all())


def _from_images(best: Descent, evaluations: Evaluations, images: Array) -> list[Descent]:
    """Note that the best descent's mirror images were run, and return descents from those that may lead to a twin."""
    best.misfit_at_mirror = float(evaluations.misfits[best.centre])
    best.is_waiting |= bool(evaluations.is_pending[images].any())
    promising = sorted(promising_images(evaluations, best.centre, images), key=lambda image: evaluations.misfits[image])

    descents = []
    for image in promising[:_MOST_TWINS]:
        distance = float(np.linalg.norm(evaluations.points[image] - evaluations.points[best.centre]))
        descents.append(Descent(image, _RADIUS_OF_IMAGE * distance, starts=0, is_from_image=True))
    return descents


def _advance(descent: Descent, evaluations: Evaluations, new: Array, distances: Array, largest_radius: float) -> None:
    """Move a descent to the best of its new evaluations and widen its radius; or, if none is better, narrow that."""
    descent.hint = None
    misfit = evaluations.misfits[descent.centre]
    descent.history += [float(misfit)] * len(new)
    best = evaluations.misfits[new].argmin()
    narrower = _SHRINKAGE * min(descent.radius, float(distances.max()))
    if evaluations.misfits[new[best]] < misfit:
        descent.centre = int(new[best])
        descent.radius = min(max(_GROWTH * float(distances[best]), narrower), largest_radius)
    else:
        descent.radius = narrower


def _learn_from_scan(descent: Descent, evaluations: Evaluations, scan: Array, first_radius: float) -> None:
    """Begin a descent anew at the best evaluation of a scan, if that is any better than its centre."""
    misfits = evaluations.misfits
    descent.misfit_at_scan = float(misfits[descent.centre])
    better = scan[misfits[scan] < descent.misfit_at_scan - _LEAST_GAIN_OF_SCAN]
    if better.size:
        better = better[np.argsort(misfits[better], kind="stable")]
        hint = joined_moves(evaluations.points[better], evaluations.points[descent.centre])
        descent.centre = int(better[0])
        distance = float(np.linalg.norm(hint - evaluations.points[descent.centre]))
        descent.hint = hint if distance > first_radius / 100 else None
        descent.radius = max(first_radius, distance)
        descent.history = [descent.misfit_at_scan]
    descent.history_at_scan = len(descent.history)


def _merged(descents: list[Descent], evaluations: Evaluations) -> list[Descent]:
    """Return the descents, the best first, less those that have a better one's centre within their radius."""
    kept: list[Descent] = []
    for descent in sorted(descents, key=lambda descent: (evaluations.misfits[descent.centre], -len(descent.history))):
        centres = evaluations.points[[other.centre for other in kept]]
        distances = np.linalg.norm(centres - evaluations.points[descent.centre], axis=1)
        if (distances > descent.radius).all():
            kept.append(descent)
        elif len(descent.history) > len(centres[0]):
            kept[int(distances.argmin())].starts += descent.starts
    return kept
