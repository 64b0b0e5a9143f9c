"""The region that a sample of inputs fills, in coordinates in which that sample is round."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from calibrant.arrays import Array
from calibrant.forward.emulators.region import Region

# A side of the unit cube spans so many of the sample's sds.
_SDS_IN_CUBE = 6.0

# A run is near if it lies no more than so many sds further from the centre than a typical draw.
_MARGIN = 4.0

# Inputs are alike, or follow from the others, but for this share of their size.
_ROUNDING = 1e-7


@dataclass(frozen=True)
class Cloud(Region):
    """A region whose unit cube has an axis for each input that varies freely in the sample."""

    centre: Array
    free: Array
    """The indices of those inputs."""
    whitener: Array
    """From those inputs to coordinates of unit covariance: (free inputs, free inputs)."""
    following: Array
    """From those inputs to all of them: (free inputs, inputs)."""

    @classmethod
    def of(cls, names: list[str], parameter_count: int, inputs: Array, logarithmic: Array) -> "Cloud":
        """Return the region of a sample (rows, inputs), of which some inputs are taken by their logarithm."""
        box = Region(tuple(names), parameter_count, inputs.min(axis=0), inputs.max(axis=0), logarithmic, {})
        scaled = box.take_logs(inputs)
        centre = scaled.mean(axis=0)
        sds = scaled.std(axis=0)
        varying = np.flatnonzero(np.ptp(inputs, axis=0) > 0)
        standardised = (scaled - centre)[:, varying] / sds[varying] / np.sqrt(len(inputs))

        _, triangle, order = linalg.qr(standardised, mode="economic", pivoting=True)
        independent = np.sort(order[: np.sum(np.abs(triangle.diagonal()) > _ROUNDING)])
        free = varying[independent]
        # The symmetric root leaves independent inputs on their own axes, so each keeps a length scale of its own.
        _, singular_values, axes = np.linalg.svd(standardised[:, independent], full_matrices=False)
        whitener = (axes.T / singular_values) @ axes / sds[free, None]
        following = np.linalg.lstsq((scaled - centre)[:, free] / sds[free], scaled - centre)[0] / sds[free, None]
        return cls(**vars(box), centre=centre, free=free, whitener=whitener, following=following)

    @property
    def dimensions(self) -> int:
        return len(self.free)

    def to_unit(self, values: Array) -> Array:
        return np.asarray(0.5 + self._offsets(values)[..., self.free] @ self.whitener / _SDS_IN_CUBE)

    def distances(self, values: Array) -> Array:
        """Return each row's distance from the centre, in sds."""
        return np.asarray(np.linalg.norm(self.to_unit(values) - 0.5, axis=1) * _SDS_IN_CUBE)

    def covers(self, values: Array) -> Array:
        """Return whether each row is near the sample, and agrees with it in the inputs that are not free."""
        with np.errstate(all="ignore"):
            offsets = self._offsets(values)
            departures = np.abs(offsets - offsets[:, self.free] @ self.following)
            sizes = np.maximum(np.abs(self.take_logs(self.lower)), np.abs(self.take_logs(self.upper)))
            departures[:, self.free] = 0
            agrees = (departures <= _ROUNDING * sizes).all(axis=1)
            return np.asarray(agrees & (self.distances(values) < np.sqrt(self.dimensions) + _MARGIN))

    def _offsets(self, values: Array) -> Array:
        return np.asarray(self.take_logs(values) - self.centre)
