"""The likelihood through the simulator itself.

An array called `values` holds the sampled quantities (rows, quantities): the parameters, then whatever is estimated of
the errors.

The *sweep* runs the simulator for one row of values, once for each *setting*: each distinct choice of the controls and
coordinates.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.likelihoods.comparison import Comparison
from calibrant.likelihoods.errors.catalogue import errors_of
from calibrant.likelihoods.errors.discrepancy import Field
from calibrant.likelihoods.errors.fitting import WithResiduals
from calibrant.likelihoods.errors.model import MeasurementErrors
from calibrant.simulators.blame import MOST_EXCUSES, is_excused
from calibrant.simulators.outputs import RunFailure
from calibrant.simulators.process import Job, process_for
from calibrant.simulators.simulator import Simulator


class ExactLikelihood(WithResiduals):
    """The log-likelihood of a campaign's measurements, which runs the simulator at every evaluation.

    Attributes:
        fields: The distribution of the discrepancy plus the noise, for each output that has a discrepancy.
    """

    def __init__(self, campaign: Campaign, simulator: Simulator | None = None) -> None:
        """Use the campaign's simulator; or else `simulator`, a cheap model, which gets stored runs' coordinates."""
        self.campaign = campaign
        self._simulator = campaign.simulator if simulator is None else simulator
        self._space = campaign.space
        self._comparison = Comparison(campaign, on_grids=simulator is not None)
        self.fields = {output.name: Field(campaign, output) for output, _ in campaign.measured if output.discrepancy}
        self._errors = {output.name: errors_of(measured, self._space) for output, measured in campaign.measured}

    @property
    def runs_per_evaluation(self) -> int:
        """Return how many runs of the simulator one row of values takes."""
        return len(self._comparison.sweep.settings)

    @property
    def errors(self) -> Mapping[str, MeasurementErrors]:
        return self._errors

    def __call__(self, values: Array) -> Array:
        """Return the log-likelihood (rows,) at each row of `values`.

        Each output adds the log-density of its errors, or of its field if it has a discrepancy. A failed run gives NaN,
        which stands for a likelihood of zero.
        """
        simulated = self.means(values)
        log_likelihood = np.zeros(len(values))
        with np.errstate(over="ignore"):
            for name, errors in self._errors.items():
                if name in self.fields:
                    log_likelihood += self.fields[name].log_density(values, errors.measured.values - simulated[name])
                else:
                    errors.add_log_density(log_likelihood, simulated[name], values)
        return log_likelihood

    def means(self, values: Array) -> dict[str, Array]:
        """This runs the simulator at each row of `values`."""
        return self._comparison.compared(self.simulate(values))

    def simulate(self, values: Array) -> dict[str, Array]:
        """Run the simulator at each row of `values`, and return each observed output (rows, measured values).

        The outputs are on the scale where their noise applies. A row that still fails after the retries is NaN.
        """
        sweep = self._comparison.sweep
        inputs = [self._space.inputs(row) for row in values]
        simulated = np.full((len(values), sweep.size), np.nan)
        for row, result in enumerate(map_with_retries(self._simulator, sweep, inputs, self.runs_per_evaluation)):
            if result is not None:
                simulated[row] = np.frombuffer(result)
        return self._comparison.by_output(simulated)


def map_with_retries(simulator: Simulator, job: Job, items: Sequence[Any], runs_per_item: int) -> list[Any]:
    """Do a job for each item in the simulator's process. Return the results, with None where every try has failed."""
    process = process_for(simulator)
    results: list[Any] = [None] * len(items)
    tries_left = np.full(len(items), simulator.retries + 1)
    excuses_left = np.full(len(items), MOST_EXCUSES)
    pending = list(range(len(items)))
    while pending:
        failed = []
        for index, result in zip(
            pending, process.map(job, [items[index] for index in pending], runs_per_item), strict=True
        ):
            if not isinstance(result, RunFailure):
                results[index] = result
                continue
            failed.append(index)
            if is_excused(str(result), is_one_of_many=True) and excuses_left[index]:
                excuses_left[index] -= 1
            else:
                tries_left[index] -= 1
        pending = [index for index in failed if tries_left[index]]
    return results
