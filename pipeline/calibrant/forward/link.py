"""How an emulator's inputs and curves line up with the parameters and the measurements.

A *link* ties the emulator of one output in one case (a choice of the controls that select an emulator) to that case's
measured values. Each of them lies at a *site*, a distinct setting of the controls, and in a *column*, a point of the
emulator's curve. That curve is an offset plus *weights* times fixed shapes, the *components*. A *part* is a group of
components whose weights share one covariance between the sites, up to each one's own variance.

An array called `values` holds the sampled quantities (rows, quantities), with the parameters first.
"""

from dataclasses import dataclass, replace

import numpy as np

from calibrant.arrays import Array
from calibrant.forward.emulators.curves import CurveEmulator
from calibrant.forward.emulators.region import Region
from calibrant.model.data.measurements import Case

Predictions = list[tuple[Array, Array]]
"""For each part: its mean weights (rows, sites, components), and their relative covariance (rows, sites, sites)."""


@dataclass(frozen=True)
class Link:
    """The emulator of one output in one case, and where each of that case's measured values lies in it."""

    emulator: CurveEmulator
    region: Region
    """The map from the simulator's inputs to the emulator's unit cube."""
    sites: Array
    """Each site's point in the unit cube, with the parameters left to be filled in: (sites, inputs)."""
    positions: Array
    """The indices, among all the output's measured values, of those that belong to this case: (measured values,)."""
    site_of_value: Array
    """Each of those values' index in `sites`: (measured values,)."""
    column_of_value: Array
    """Each of those values' index along the emulator's curve: (measured values,)."""
    parameter_columns: Array | None = None
    """With specimens, each experiment is a site, and has its parameters in these columns: (sites, parameters)."""
    case: Case = ()

    def restricted(self, is_kept: Array) -> "Link":
        """Return the link for only those of the output's measured values that a mask marks, numbered anew."""
        is_kept_here = is_kept[self.positions]
        kept_sites, site_of_value = np.unique(self.site_of_value[is_kept_here], return_inverse=True)
        new_positions = np.cumsum(is_kept) - 1
        return replace(
            self,
            sites=self.sites[kept_sites],
            positions=new_positions[self.positions[is_kept_here]],
            site_of_value=site_of_value,
            column_of_value=self.column_of_value[is_kept_here],
            parameter_columns=None if self.parameter_columns is None else self.parameter_columns[kept_sites],
        )

    def inputs(self, values: Array) -> Array:
        """Return the emulator's inputs (rows, sites, inputs) for each row of `values` at each site."""
        if self.parameter_columns is None:
            return self.region.with_parameters(self.sites, values)
        points = np.tile(self.sites, (len(values), 1, 1))
        points[..., : self.region.parameters] = self.region.to_unit(values[:, self.parameter_columns])
        return points

    def inputs_at(self, values: Array, sites: Array) -> Array:
        """Return the emulator's inputs (rows, inputs) for each row of `values` at the one of `sites` with its index."""
        parameters = values[:, : self.region.parameters]
        if self.parameter_columns is not None:
            parameters = np.take_along_axis(values, self.parameter_columns[sites], axis=1)
        points: Array = self.sites[sites]
        points[:, : self.region.parameters] = self.region.to_unit(parameters)
        return points

    def predict(self, values: Array, emulator_weight: float = 1.0) -> Predictions:
        """Return each part's mean weights and their relative covariance between the sites, at each row of `values`.

        The covariances are multiplied by `emulator_weight`.
        """
        inputs = self.inputs(values)
        predictions = []
        for part in self.emulator.parts:
            if emulator_weight == 0:
                weights = part.kriging.mean(inputs)
                covariance = np.zeros((len(values), len(self.sites), len(self.sites)))
            else:
                weights, covariance = part.kriging.predict_jointly(inputs)
                covariance *= emulator_weight
            predictions.append((weights, covariance))
        return predictions

    def mean(self, values: Array) -> Array:
        """Return the emulator's mean (rows, measured values) at each row of `values`."""
        return self.emulator.transform.expand(self._compressed_mean(values))

    def magnification(self, values: Array) -> Array:
        """Return the factors (rows, measured values) on the emulator's errors that undoing its compression brings."""
        if not self.emulator.transform.is_active:
            return np.ones((len(values), 1))
        return self.emulator.transform.slope(self._compressed_mean(values))

    def variance(self, values: Array) -> Array:
        """Return the emulator's variance (rows, measured values) at each row of `values`."""
        by_site_and_column = self.emulator.predict(self.inputs(values))[1]
        variance = by_site_and_column[:, self.site_of_value, self.column_of_value]
        return np.asarray(variance * self.magnification(values) ** 2)

    def draw_errors(self, values: Array, rng: np.random.Generator) -> Array:
        """Draw the emulator's error (rows, measured values) at each row of `values`, jointly over the sites."""
        weight_errors = self.emulator.draw_errors(self.inputs(values), rng)
        return np.asarray(self._sum_components(weight_errors) * self.magnification(values))

    def variance_of_change(self, start: Array, end: Array, factors: Array) -> Array:
        """Return the variance (rows,) of Σ factors × (e(end) − e(start)), where e is the emulator's error.

        `start` and `end` are rows of values close to each other, and `factors` is (rows, measured values). The nugget
        is left out, since it is roughness that no run can remove and that the posterior should not follow.
        """
        factors = factors * self.magnification((start + end) / 2)
        inputs = np.concatenate([self.inputs(start), self.inputs(end)], axis=1)

        variance = np.zeros(len(start))
        for part in self.emulator.parts:
            on_weights = np.empty((len(start), len(self.sites), len(part.basis)))
            for site in range(len(self.sites)):
                is_at_site = self.site_of_value == site
                on_weights[:, site] = factors[:, is_at_site] @ part.basis[:, self.column_of_value[is_at_site]].T
            signed = np.concatenate([-on_weights, on_weights], axis=1)

            _, covariance = part.kriging.predict_jointly(inputs)
            covariance -= part.kriging.predicted_nugget * np.eye(inputs.shape[1])
            variance += np.sum(signed * (covariance @ signed), axis=1) @ part.variances
        return np.maximum(variance, 0)

    def whitened_by_site(self, variances: Array, basis: Array, precision: Array) -> Array:
        """Return some components' variance in units of the noise's, summed over each site's measured values: (sites,).

        The components have the shapes `basis` (components, columns), and independent weights of the `variances`
        (components,). `precision` (measured values,) is 1 / the noise's variance.
        """
        by_column = variances @ basis**2
        return np.bincount(self.site_of_value, by_column[self.column_of_value] * precision)

    def at_measurements(self, weights: Array) -> Array:
        """Return the curves that have these `weights` (rows, sites, components), read at the measured values."""
        return np.asarray(self.emulator.offset[self.column_of_value] + self._sum_components(weights))

    def _compressed_mean(self, values: Array) -> Array:
        return self.at_measurements(self.emulator.mean_weights(self.inputs(values)))

    def _sum_components(self, weights: Array) -> Array:
        """Return the sum (rows, measured values) of the components times their `weights` (rows, sites, components)."""
        basis = self.emulator.basis
        sums = np.empty((len(weights), len(self.site_of_value)))
        for site in range(len(self.sites)):
            is_at_site = self.site_of_value == site
            sums[:, is_at_site] = weights[:, site] @ basis[:, self.column_of_value[is_at_site]]
        return sums
