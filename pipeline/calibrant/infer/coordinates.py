"""Moving walkers in other coordinates than the points' own, in which the posterior is nearer to normal."""

from dataclasses import dataclass

from calibrant.arrays import Array
from calibrant.infer.normal_scores import NormalScores
from calibrant.infer.straightening import Straightening
from calibrant.infer.target import Density, Walkers

Coordinates = NormalScores | Straightening | None
"""A map between points and *scores*. With None they are the same."""


def scores_of(points: Array, coordinates: Coordinates) -> Array:
    """Return points (rows, axes) in some coordinates."""
    return points if coordinates is None else coordinates.scores(points)


@dataclass(frozen=True)
class DensityOfScores:
    """A density in other coordinates. Its walkers hold scores in place of points."""

    density: Density
    coordinates: Coordinates

    def __call__(self, scores: Array) -> Walkers:
        if self.coordinates is None:
            return self.density(scores)
        points, log_jacobian = self.coordinates.points(scores)
        walkers = self.density(points)
        return walkers._replace(points=scores, log_density=walkers.log_density + log_jacobian)

    def adopt(self, walkers: Walkers) -> Walkers:
        """Return walkers that hold points as walkers of this density. It evaluates no likelihood."""
        walkers = self.density.adopt(walkers)
        if self.coordinates is None:
            return walkers
        scores = self.coordinates.scores(walkers.points)
        _, log_jacobian = self.coordinates.points(scores)
        return walkers._replace(points=scores, log_density=walkers.log_density + log_jacobian)

    def release(self, walkers: Walkers) -> Walkers:
        """Undo `adopt`."""
        if self.coordinates is None:
            return walkers
        points, log_jacobian = self.coordinates.points(walkers.points)
        return walkers._replace(points=points, log_density=walkers.log_density - log_jacobian)
