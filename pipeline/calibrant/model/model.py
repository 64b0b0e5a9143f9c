"""The statistical model: a prior, a forward model, an error model and the data.

An array called `values` has a row for each draw, and a column for each estimated quantity, in the user's units. The
simulator's parameters come first, and then whatever is estimated of the errors.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from calibrant.arrays import Array
from calibrant.model.data.data import Data
from calibrant.model.errors.errors import Errors
from calibrant.model.forward import Forward, Function, Outputs
from calibrant.model.priors.prior import Prior


@dataclass(frozen=True)
class Model:
    """Measurements = forward(parameters) + errors, with a prior on all that is estimated.

    Each part can be replaced by itself. Specimens that differ are a `prior`, an emulator is a `forward` model, and a
    discrepancy or a simulator's physical scatter are `errors`.
    """

    prior: Prior
    forward: Forward
    errors: Errors
    data: Data
    power: float = 1.0
    """The exponent β on the likelihood. Below 1 it widens the posterior, to allow for an emulator's error."""
    anchor: Array | None = None
    """A row of values whose parameters θ₀ fit best. With it, the log-likelihood is β ℓ(θ, η) + (1 − β) ℓ(θ₀, η).

    That widens the posterior of the parameters θ, and not that of η, which is what is estimated of the errors.
    """

    def log_likelihood(self, values: Array) -> Array:
        """Return the log-likelihood (rows,) at each row of `values`. It is NaN where a run of the simulator fails."""
        log_likelihood = self.errors.log_likelihood(self.forward, values)
        return np.where(self.forward.covers(values), self.power * log_likelihood + self.anchor_term(values), -np.inf)

    def anchor_term(self, values: Array) -> Array | float:
        """Return (1 − β) ℓ(θ₀, η) for each row of `values`; or 0, where that would be the same for all of them."""
        parameter_count = len(self.prior.parameters)
        if self.anchor is None or self.power == 1 or parameter_count == len(self.prior.axes):
            return 0.0

        at_anchor = values.copy()
        at_anchor[:, :parameter_count] = self.anchor[:parameter_count]
        return (1 - self.power) * self.errors.log_likelihood(self._forward_at_anchor, at_anchor)

    def residuals(self, values: Array) -> Array:
        """Return all outputs' residuals side by side for least squares, in units of their noise at a level of 1."""
        mean = self.forward.mean(values)
        return np.hstack([noise.residuals(mean[name], values) for name, noise in self.errors.noise.items()])

    def sample_outputs(self, values: Array, rng: np.random.Generator) -> Outputs:
        """Draw the outputs at each row of `values`, with the forward model's own error and any physical scatter."""
        mean = self.forward.mean(values)
        error = self.forward.sample_error(values, rng)
        outputs = {name: mean[name] + error.get(name, 0.0) for name in mean}
        return self.errors.sample_realisations(outputs, values, rng)

    def without(self, experiment: int) -> "Model":
        """Return the model of the measurements of all the other experiments."""
        data = self.data.without(experiment)
        forward = self.forward.without(experiment)
        return replace(self, forward=forward, errors=self.errors.rebuilt(data, forward), data=data)

    @cached_property
    def _forward_at_anchor(self) -> Forward:
        assert self.anchor is not None
        outputs = self.forward.mean(self.anchor[None])
        return Function(self.data, partial(_repeated, outputs))


def _repeated(outputs: Outputs, values: Array) -> Outputs:
    """Return a single row of each output once for each row of `values`."""
    return {name: np.repeat(row, len(values), axis=0) for name, row in outputs.items()}
