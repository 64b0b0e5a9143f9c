"""An output's noise plus its discrepancy, which is integrated out for sampling and drawn afterwards.

A measurement is simulator + discrepancy + noise. Noise that is proportional is so to the simulated value alone, which
keeps the sum normal. The arguments are as in `measurement.py`.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calibrant.arrays import Array, batches
from calibrant.model.data.data import Data
from calibrant.model.data.measurements import Noise, Output, selection
from calibrant.model.errors.catalogue import errors_of
from calibrant.model.errors.discrepancy import GPDiscrepancy, Place
from calibrant.model.priors.prior import Prior

# Residuals as large as this count as impossible, well before their squares overflow.
_ABSURD_RESIDUAL = 1e100
# The share of the noise's sd that is kept when conditioning on the discrepancy itself. More would blur what is
# conditioned on, and less would leave the covariance nearer to singular.
_TRACE_OF_NOISE = 0.02
# K is formed so many columns at a time, to bound the memory.
_COLUMNS_AT_ONCE = 256

Sds = Sequence[Array | None] | Array
"""For each row, the sds of normal noise at the measured values; or None, if they are the noise's own."""


class WithDiscrepancy:
    """The `OutputErrors` of an output with a discrepancy and normal noise."""

    def __init__(self, prior: Prior, data: Data, output: Output) -> None:
        assert output.measured is not None
        self.prior = prior
        self.measured = output.measured
        self._data = data
        self._output = output
        self._noise = errors_of(output.measured, prior)
        self._process = GPDiscrepancy(prior, data, output)

    def log_density(self, simulated: Array, values: Array) -> Array:
        """Return the log-density (rows,). It is NaN where a run failed, and −inf where an output is absurdly large."""
        simulated = np.broadcast_to(simulated, (len(values), simulated.shape[1]))
        is_usable = np.abs(self.measured.values - simulated).max(axis=1) < _ABSURD_RESIDUAL
        log_density = np.where(np.isnan(simulated).any(axis=1), np.nan, -np.inf)
        log_density[is_usable] = self._log_density(simulated[is_usable], values[is_usable])
        return log_density

    def gradient(self, simulated: Array, values: Array) -> Array:
        gradient = self.solve_residuals(simulated, values)
        if self.measured.noise.proportional is None:
            return gradient
        relative_slopes = self._noise.scale_slopes(simulated, values) / self._noise.scales(simulated, values)
        return np.asarray(gradient + relative_slopes * self._gradient_by_log_scales(simulated, values))

    def solve(self, changes: Array, simulated: Array, values: Array) -> Array:
        rows = zip(values, changes, self._sds(simulated, values), strict=True)
        return np.array([self._process.solve(row, row_changes.T, sds).T for row, row_changes, sds in rows])

    def solve_residuals(self, simulated: Array, values: Array) -> Array:
        """Return Σ⁻¹r for the residuals r, which is the `gradient` if the noise's size is held fixed."""
        return self.solve((self.measured.values - simulated)[:, None], simulated, values)[:, 0]

    def sample(self, simulated: Array, values: Array, rng: np.random.Generator) -> Array:
        """Draw the discrepancy (rows, measured values) given the measurements, once for each row."""
        return _draw(
            self._process, self.measured.values - simulated, values, self.draw_sds(simulated, values, rng), rng
        )

    def sample_without(
        self, experiment: int, places: Sequence[Place], simulated: Array, values: Array, rng: np.random.Generator
    ) -> tuple[Array, list[Array]]:
        """Draw the discrepancy (rows, points) given all experiments but one: at its measurements, and at each place.

        Those of a scalar share one column.
        """
        is_left_out = self.measured.experiment == experiment
        kept = np.flatnonzero(~is_left_out)
        residuals = (self.measured.values - simulated)[:, kept]
        sds: Sds = np.empty((len(values), 0))
        if kept.size:
            others = type(self)(self.prior, self._data, replace(self._output, measured=selection(self.measured, kept)))
            sds = others.draw_sds(simulated[:, kept], values, rng)

        def draw_at(place: Place) -> Array:
            return _draw(
                GPDiscrepancy(self.prior, self._data, self._output, kept, [place]), residuals, values, sds, rng
            )

        at_left_out = np.empty((len(values), 0))
        if is_left_out.any():
            coordinates = None if self.measured.coordinate is None else self.measured.coordinate[is_left_out]
            at_left_out = draw_at((self._data.experiments[experiment].controls, coordinates))
        return at_left_out, [draw_at(place) for place in places]

    def sample_prior(self, values: Array, rng: np.random.Generator) -> Array:
        """Draw the discrepancy (rows, measured values) given no measurement, once for each row."""
        infinite_sds = np.full((len(values), len(self.measured.values)), np.inf)
        return _draw(self._process, np.zeros(infinite_sds.shape), values, infinite_sds, rng)

    def interpolate(
        self, known: Array, values: Array, places: Sequence[Place], rng: np.random.Generator, times: int = 1
    ) -> Array:
        """Draw the discrepancy (times × rows, points) at some places, given its `known` draws at the measurements.

        Those hold no noise, but a trace of it keeps the conditioning well posed. All the rows come `times` over.
        """
        typical_values = np.median(values, axis=0, keepdims=True)
        trace = Noise(_TRACE_OF_NOISE * self._noise.scales(self.measured.values[None], typical_values)[0])
        output = replace(self._output, measured=replace(self.measured, noise=trace))
        process = GPDiscrepancy(self.prior, self._data, output, places=places)
        return _draw(process, known, values, [None] * len(values), rng, times)

    def _log_density(self, simulated: Array, values: Array) -> Array:
        rows = zip(values, self.measured.values - simulated, self._sds(simulated, values), strict=True)
        return np.array([self._process.log_density(*row) for row in rows])

    def _sds(self, simulated: Array, values: Array) -> Sds:
        """Return the sds of normal noise that is as informative as this. With None the solvers are faster."""
        if self.measured.noise.proportional is None:
            return [None] * len(values)
        return self._noise.scales(simulated, values)

    def draw_sds(self, simulated: Array, values: Array, rng: np.random.Generator) -> Sds:
        """Return sds given which the noise is normal. For noise that is normal anyway, there is nothing to draw."""
        return self._sds(simulated, values)

    def _gradient_by_log_scales(self, simulated: Array, values: Array) -> Array:
        """Return the log-density's derivative by the logarithm of each noise's scale: αᵢ (Nα)ᵢ − (Σ⁻¹N)ᵢᵢ.

        Here α = Σ⁻¹r. Since N = Σ − K, that is αᵢ (r − Kα)ᵢ − 1 + (Σ⁻¹K)ᵢᵢ.
        """
        gradient = np.empty((len(values), len(self.measured.values)))
        rows = zip(gradient, values, self.measured.values - simulated, self._sds(simulated, values), strict=True)
        for row_gradient, row_values, residuals, sds in rows:
            for block in self._process.blocks:
                covariance = block.covariance(row_values)
                factor = block.factoriser.factor(covariance, block.noise(row_values, sds))
                solved = factor.solve(residuals[block.positions, None])[:, 0]
                points = np.arange(len(solved))
                for batch in batches(len(points), _COLUMNS_AT_ONCE):
                    columns = covariance.entries(points[:, None], points[batch])
                    of_noise = residuals[block.positions[batch]] - solved @ columns
                    leverages = factor.solve(columns)[batch].diagonal()
                    row_gradient[block.positions[batch]] = solved[batch] * of_noise - 1 + leverages
        return gradient


def _draw(
    process: GPDiscrepancy, residuals: Array, values: Array, sds: Sds, rng: np.random.Generator, times: int = 1
) -> Array:
    """Return draws (times × rows, points) of a process, given each row of `residuals`, `times` over."""
    rows = zip(values, residuals, sds, strict=True)
    drawn = np.array([process.draw(row, row_residuals, rng, row_sds, times) for row, row_residuals, row_sds in rows])
    return drawn.swapaxes(0, 1).reshape(times * len(values), -1)
