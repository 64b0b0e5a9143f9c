"""The likelihood through the simulator itself. A failed run makes it zero."""

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.likelihoods.comparison import Comparison
from calibrant.likelihoods.errors.discrepancy import Field
from calibrant.likelihoods.errors.noise import level_axes, levels, log_normaliser
from calibrant.simulators.outputs import RunFailure
from calibrant.simulators.process import process_for
from calibrant.simulators.simulator import Simulator


class ExactLikelihood:
    def __init__(self, campaign: Campaign, simulator: Simulator | None = None) -> None:
        """Through the campaign's simulator, or a cheap model, which gets the same coordinates as stored runs."""
        self.campaign, self._simulator, self._space = campaign, simulator or campaign.simulator, campaign.space
        self._comparison = Comparison(campaign, on_grids=simulator is not None)
        self.fields = {output.name: Field(campaign, output) for output, _ in campaign.measured if output.discrepancy}
        self.noise_axes = level_axes((measured.noise for _, measured in campaign.measured), self._space)

    @property
    def runs_per_evaluation(self) -> int:
        return len(self._comparison.sweep.settings)

    def __call__(self, values: Array) -> Array:
        total, simulated = np.zeros(len(values)), self.simulate(values)
        with np.errstate(over="ignore"):
            for (output, measured), own in zip(
                self.campaign.measured, self._comparison.residuals(simulated), strict=True
            ):
                if output.name in self.fields:
                    total += self.fields[output.name].log_density(values, measured.values - simulated[output.name])
                    continue
                level = levels(measured.noise, self._space, values)
                total += log_normaliser(measured.noise) - own.shape[1] * np.log(level)
                total -= 0.5 * np.einsum("ij,ij->i", own, own) / level**2
        return total

    def residuals(self, values: Array) -> Array:
        return np.hstack(self._comparison.residuals(self.simulate(values)))

    def simulate(self, values: Array) -> dict[str, Array]:
        """Each measured output at its measurements, transformed: (rows, measured values). NaN for failures."""
        process, sweep = process_for(self._simulator), self._comparison.sweep
        simulated = np.full((len(values), sweep.size), np.nan)
        todo = list(range(len(values)))
        for _ in range(self._simulator.retries + 1):
            inputs = [self._space.inputs(values[row]) for row in todo]
            results = list(zip(todo, process.each(sweep, inputs, self.runs_per_evaluation), strict=True))
            todo = [row for row, result in results if isinstance(result, RunFailure)]
            for row, result in results:
                if not isinstance(result, RunFailure):
                    simulated[row] = np.frombuffer(result)
        return self._comparison.by_output(simulated)
