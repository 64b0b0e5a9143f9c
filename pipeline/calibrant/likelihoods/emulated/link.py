"""How an emulator's inputs and curves line up with the parameters and the measurements."""

from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array
from calibrant.emulators.curves import CurveEmulator
from calibrant.emulators.region import Region

Predictions = list[tuple[Array, Array]]
"""For each part of an emulator: its weights (rows, sites, components) and covariance (rows, sites, sites)."""


@dataclass(frozen=True)
class Link:
    """One output in one case."""

    emulator: CurveEmulator
    region: Region
    sites: Array
    """The emulator's inputs at each distinct setting of the controls, the parameters left to be filled in."""
    positions: Array
    """Which of the output's measured values belong to this case; and for each of them:"""
    site: Array
    column: Array

    def inputs(self, values: Array) -> Array:
        """(rows of values, sites, inputs)"""
        return self.region.with_parameters(self.sites, values)

    def predict(self, values: Array) -> Predictions:
        inputs = self.inputs(values)
        return [part.kriging.predict_jointly(inputs) for part in self.emulator.parts]

    def mean(self, values: Array) -> Array:
        """The emulator's mean at the measured values, for each row of values."""
        return np.asarray(
            self.emulator.offset[self.column] + self.spread(self.emulator.mean_weights(self.inputs(values)))
        )

    def draw_errors(self, values: Array, rng: np.random.Generator) -> Array:
        return self.spread(self.emulator.draw_errors(self.inputs(values), rng))

    def whitened_by_site(self, variances: Array, basis: Array, precision: Array) -> Array:
        """The variance of some components, summed over each site's measured values in units of their noise."""
        return np.bincount(self.site, (variances @ basis**2)[self.column] * precision)

    def spread(self, weights: Array) -> Array:
        """From the components' weights (rows, sites, components) to the measured values (rows, values)."""
        result, basis = np.empty((len(weights), len(self.site))), self.emulator.basis
        for site in range(len(self.sites)):
            own = self.site == site
            result[:, own] = weights[:, site] @ basis[:, self.column[own]]
        return result
