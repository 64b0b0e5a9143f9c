"""What least squares needs of a likelihood, given its simulated values and each output's errors.

An array called `values` holds the sampled quantities (rows, quantities). The *level* of plain normal noise divides its
residuals. The *shapes* of any other errors, such as a dispersion, enter the residuals themselves.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from calibrant.arrays import Array
from calibrant.likelihoods.errors.integration import integrate_shapes
from calibrant.likelihoods.errors.model import MeasurementErrors


class WithResiduals(ABC):
    """A likelihood that can simulate the measurements, and so give their residuals."""

    @property
    @abstractmethod
    def errors(self) -> Mapping[str, MeasurementErrors]:
        """The errors of each measured output, by its name. They leave out any discrepancy."""

    @abstractmethod
    def means(self, values: Array) -> dict[str, Array]:
        """Return each measured output (rows, measured values) at each row of `values`, with no errors."""

    @property
    def noise_axes(self) -> Array:
        """For each column of `residuals`, the column of `values` that holds its noise level, or else −1."""
        return np.concatenate([errors.level_axes for errors in self.errors.values()])

    def residuals(self, values: Array) -> Array:
        """Return all outputs' residuals side by side, a row for each row of `values`, at noise levels of 1."""
        means = self.means(values)
        return np.hstack([errors.residuals(means[name], values) for name, errors in self.errors.items()])

    def fit_shapes(self, values: Array) -> list[tuple[list[int], Array, Array]]:
        """Return the posterior of each output's estimated shapes, given the parameters in one row of `values`.

        It is given as their axes, and their mean and covariance in the sampler's coordinates.
        """
        with_shapes = {name: errors for name, errors in self.errors.items() if errors.shape_axes}
        if not with_shapes:
            return []

        means = self.means(values[None])
        fits = []
        for name, errors in with_shapes.items():
            shapes = integrate_shapes(errors, means[name][0], is_rough=True)
            fits.append((shapes.axes, *shapes.moments()))
        return fits
