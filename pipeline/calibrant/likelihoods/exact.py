"""The likelihood through the simulator itself.

An array called `values` holds the sampled quantities (rows, quantities): the parameters, then whatever is estimated of
the errors. A residual is measured less simulated, and *whitening* it makes its noise independent and of one size.

The *sweep* runs the simulator for one row of values, once for each *setting*: each distinct choice of the controls and
coordinates.
"""

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.likelihoods.comparison import Comparison
from calibrant.likelihoods.errors.discrepancy import Field
from calibrant.likelihoods.errors.noise import level_axes, levels, log_normaliser
from calibrant.simulators.blame import MOST_EXCUSES, is_excused
from calibrant.simulators.outputs import RunFailure
from calibrant.simulators.process import process_for
from calibrant.simulators.simulator import Simulator


class ExactLikelihood:
    """The log-likelihood of a campaign's measurements, which runs the simulator at every evaluation.

    Attributes:
        fields: The distribution of the discrepancy plus the noise, for each output that has a discrepancy.
        noise_axes: For each column of `residuals`, the column of `values` that holds its noise level, or −1.
    """

    def __init__(self, campaign: Campaign, simulator: Simulator | None = None) -> None:
        """Use the campaign's simulator; or else `simulator`, a cheap model, which gets stored runs' coordinates."""
        self.campaign = campaign
        self._simulator = campaign.simulator if simulator is None else simulator
        self._space = campaign.space
        self._comparison = Comparison(campaign, on_grids=simulator is not None)
        self.fields = {output.name: Field(campaign, output) for output, _ in campaign.measured if output.discrepancy}
        self.noise_axes = level_axes((measured.noise for _, measured in campaign.measured), self._space)

    @property
    def runs_per_evaluation(self) -> int:
        """Return how many runs of the simulator one row of values takes."""
        return len(self._comparison.sweep.settings)

    def __call__(self, values: Array) -> Array:
        """Return the log-likelihood (rows,) at each row of `values`.

        An output with n whitened residuals r and the noise level σ adds its normaliser − n log σ − |r|² / 2σ². One with
        a discrepancy adds the density of its field. A failed run gives NaN, which stands for a likelihood of zero.
        """
        simulated = self.simulate(values)
        log_likelihood = np.zeros(len(values))
        with np.errstate(over="ignore"):
            whitened_by_output = self._comparison.residuals(simulated)
            for (output, measured), whitened in zip(self.campaign.measured, whitened_by_output, strict=True):
                if output.name in self.fields:
                    field = self.fields[output.name]
                    log_likelihood += field.log_density(values, measured.values - simulated[output.name])
                else:
                    level = levels(measured.noise, self._space, values)
                    log_likelihood += log_normaliser(measured.noise) - whitened.shape[1] * np.log(level)
                    log_likelihood -= 0.5 * np.einsum("ij,ij->i", whitened, whitened) / level**2
        return log_likelihood

    def residuals(self, values: Array) -> Array:
        """Return all outputs' residuals side by side (rows, measured values), whitened by the noise at a level of 1.

        This runs the simulator at each row of `values`.
        """
        return np.hstack(self._comparison.residuals(self.simulate(values)))

    def simulate(self, values: Array) -> dict[str, Array]:
        """Run the simulator at each row of `values`, and return each observed output (rows, measured values).

        The outputs are on the scale where their noise applies. A row that still fails after the retries is NaN.
        """
        process = process_for(self._simulator)
        sweep = self._comparison.sweep
        simulated = np.full((len(values), sweep.size), np.nan)

        tries_left = np.full(len(values), self._simulator.retries + 1)
        excuses_left = np.full(len(values), MOST_EXCUSES)
        pending_rows = list(range(len(values)))
        while pending_rows:
            inputs = [self._space.inputs(values[row]) for row in pending_rows]
            results = process.map(sweep, inputs, self.runs_per_evaluation)

            failed_rows = []
            for row, result in zip(pending_rows, results, strict=True):
                if not isinstance(result, RunFailure):
                    simulated[row] = np.frombuffer(result)
                    continue
                failed_rows.append(row)
                if is_excused(str(result), is_one_of_many=True) and excuses_left[row]:
                    excuses_left[row] -= 1
                else:
                    tries_left[row] -= 1
            pending_rows = [row for row in failed_rows if tries_left[row]]
        return self._comparison.by_output(simulated)
