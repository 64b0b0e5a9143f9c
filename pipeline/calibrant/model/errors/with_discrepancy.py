"""An output's noise plus its discrepancy, which is the simulator's own error."""

import numpy as np

from calibrant.arrays import Array
from calibrant.model.data.data import Data
from calibrant.model.data.measurements import Output
from calibrant.model.errors.discrepancy import GPDiscrepancy
from calibrant.model.priors.prior import Prior


class WithDiscrepancy:
    """The `OutputErrors` of an output whose discrepancy is integrated out."""

    def __init__(self, prior: Prior, data: Data, output: Output) -> None:
        assert output.measured is not None
        self._measured = output.measured.values
        self._process = GPDiscrepancy(prior, data, output)

    def log_density(self, simulated: Array, values: Array) -> Array:
        return self._process.log_density(values, self._measured - simulated)

    def gradient(self, simulated: Array, values: Array) -> Array:
        residuals = self._measured - simulated
        return self.solve(residuals[:, None], simulated, values)[:, 0]

    def solve(self, changes: Array, simulated: Array, values: Array) -> Array:
        solved = [self._process.solve(row, row_changes.T).T for row, row_changes in zip(values, changes, strict=True)]
        return np.array(solved)
