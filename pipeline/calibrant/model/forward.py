"""What the model asks of a forward model. `calibrant.forward` has the simulator and its emulators."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from calibrant.arrays import Array
from calibrant.model.data.data import Data

Outputs = dict[str, Array]
"""Each output by its name, as (rows, measured values), on the scale where its noise applies."""


class Forward(ABC):
    """A map from rows of values to the outputs that the data's `measured` lists."""

    @abstractmethod
    def mean(self, values: Array) -> Outputs:
        """Return the outputs at each row of `values`. They are NaN where a run of the simulator fails."""

    def mean_in(self, values: Array, is_wanted: Array) -> Outputs:
        """Return the outputs, of which only those in some experiments (rows, experiments) need be computed."""
        return self.mean(values)

    def covers(self, values: Array) -> Array:
        """Return whether it can be trusted at each row of `values`. The posterior is taken to lie where it can."""
        return np.ones(len(values), dtype=bool)

    def sample_error(self, values: Array, rng: np.random.Generator) -> Outputs:
        """Draw how far the simulator may lie from the `mean`. Outputs that are exact are left out."""
        return {}

    @abstractmethod
    def without(self, experiment: int) -> "Forward":
        """Return the forward model of `data.without(experiment)`."""


@dataclass(frozen=True)
class Function(Forward):
    """A forward model that is a function in this process."""

    data: Data
    function: Callable[[Array], Outputs]
    """Takes rows of values, and returns the outputs at all the `data`'s measured values."""
    left_out: tuple[int, ...] = ()
    """The experiments whose outputs are dropped."""

    def mean(self, values: Array) -> Outputs:
        return self._kept(self.function(values))

    def _kept(self, outputs: Outputs) -> Outputs:
        kept = {}
        for output, measured in self.data.measured:
            is_kept = ~np.isin(measured.experiment, self.left_out)
            if is_kept.any():
                kept[output.name] = outputs[output.name][:, is_kept]
        return kept

    def without(self, experiment: int) -> "Function":
        return replace(self, left_out=(*self.left_out, experiment))
