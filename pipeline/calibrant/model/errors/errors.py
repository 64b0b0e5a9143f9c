"""The error model: how all the measurements are distributed about a forward model's outputs."""

from collections.abc import Mapping
from functools import cached_property
from typing import Protocol

import numpy as np

from calibrant.arrays import Array, batches
from calibrant.model.data.data import Data
from calibrant.model.data.measurements import Measured, Output
from calibrant.model.errors.catalogue import errors_of
from calibrant.model.errors.expectation_propagation import MixtureWithDiscrepancy
from calibrant.model.errors.measurement import MeasurementErrors
from calibrant.model.errors.with_discrepancy import WithDiscrepancy
from calibrant.model.forward import Forward, Outputs
from calibrant.model.priors.prior import Prior

# Rows are evaluated in batches whose work arrays hold about this many numbers, to stay in the cache.
BATCH_NUMBERS = 100_000


class OutputErrors(Protocol):
    """All the errors of one output. `simulated` is (rows, measured values), with a row for each row of `values`."""

    def log_density(self, simulated: Array, values: Array) -> Array:
        """Return the log-density (rows,) of the measurements. A single row of `simulated` serves for all rows."""
        ...

    def gradient(self, simulated: Array, values: Array) -> Array:
        """Return the log-density's derivative by each simulated value."""
        ...

    def solve(self, changes: Array, simulated: Array, values: Array) -> Array:
        """Return `changes` (rows, any, measured values) times the errors' inverse covariance, or their information."""
        ...


def output_errors(prior: Prior, data: Data, output: Output) -> OutputErrors:
    """Return the errors of an output's measured values."""
    assert output.measured is not None
    if not output.discrepancy:
        return errors_of(output.measured, prior)
    if output.measured.noise.distribution == "normal":
        return WithDiscrepancy(prior, data, output)
    return MixtureWithDiscrepancy(prior, data, output)


def estimated_quantities(output: Output, measured: Measured) -> list[str]:
    """Return the names of all that is estimated of an output's noise and discrepancy."""
    if measured.enlarged:
        return list(measured.enlarged.estimates)
    of_discrepancy = [output.discrepancy.scale, *output.discrepancy.lengths.values()] if output.discrepancy else []
    return list(
        dict.fromkeys([*measured.noise.quantities, *(name for name in of_discrepancy if isinstance(name, str))])
    )


class Errors:
    """The errors that the data declare: each output's noise, and any discrepancy or allowance for misfit."""

    emulator_weight = 0.0
    """The factor on an emulator's own covariance, as far as that is added to these errors."""
    has_scatter = False
    """Whether each experiment is a realisation that scatters about the forward model."""

    def __init__(self, prior: Prior, data: Data) -> None:
        self.prior = prior
        self.data = data

    @cached_property
    def noise(self) -> dict[str, MeasurementErrors]:
        """The errors of the instrument alone, for each output."""
        return {output.name: errors_of(measured, self.prior) for output, measured in self.data.measured}

    @cached_property
    def by_output(self) -> dict[str, OutputErrors]:
        """Each output's noise together with any discrepancy."""
        return {output.name: output_errors(self.prior, self.data, output) for output, _ in self.data.measured}

    @property
    def with_discrepancy(self) -> dict[str, WithDiscrepancy]:
        """The errors of the outputs that have a discrepancy, which can also draw that."""
        return {name: errors for name, errors in self.by_output.items() if isinstance(errors, WithDiscrepancy)}

    @property
    def level_axes(self) -> Array:
        """For each of the model's residuals, the column of `values` that holds its noise level, or else −1."""
        return np.concatenate([noise.level_axes for noise in self.noise.values()])

    @property
    def numbers_per_row(self) -> int:
        """About how many numbers the work arrays of `log_density` hold for each row."""
        return sum(len(noise.measured.values) for noise in self.noise.values())

    def log_likelihood(self, forward: Forward, values: Array) -> Array:
        """Return the log-density (rows,) of the measurements about a forward model, at each row of `values`."""
        log_likelihood = np.empty(len(values))
        for rows in batches(len(values), BATCH_NUMBERS // self.numbers_per_row):
            mean = forward.mean(values[rows])
            log_likelihood[rows] = self.log_density(mean, values[rows])
        return log_likelihood

    def log_density(self, mean: Outputs, values: Array) -> Array:
        """Return the log-density (rows,) of the measurements, if the simulator gives exactly this `mean`."""
        total = np.zeros(len(values)) + self.log_coupling(mean)
        with np.errstate(over="ignore"):
            for name, errors in self.by_output.items():
                total += errors.log_density(mean[name], values)
        return total

    def log_coupling(self, mean: Mapping[str, Array]) -> Array | float:
        """Return what an allowance for misfit adds to the sum of the outputs' own log-densities."""
        return self.data.allowance.log_correction(mean) if self.data.allowance else 0.0

    def sample_realisations(self, mean: Outputs, values: Array, rng: np.random.Generator) -> Outputs:
        """Draw what new experiments would give about a `mean`, before any noise or discrepancy."""
        return mean

    def sample_measurements(self, simulated: Mapping[str, Array], values: Array, rng: np.random.Generator) -> Outputs:
        """Draw each of the data's `observed` outputs with its noise, and without any discrepancy."""
        identified = self.data.identified
        identified_errors = identified.draw_errors(len(values), rng) if identified else {}

        drawn = {}
        for output, _ in self.data.observed:
            if output.name in identified_errors:
                drawn[output.name] = simulated[output.name] + identified_errors[output.name]
            else:
                drawn[output.name] = self.noise[output.name].draw(simulated[output.name], values, rng)
        return drawn

    def rebuilt(self, data: Data, forward: Forward) -> "Errors":
        """Return errors of the same kind for other data, such as fewer experiments, and their forward model."""
        return Errors(self.prior, data)
