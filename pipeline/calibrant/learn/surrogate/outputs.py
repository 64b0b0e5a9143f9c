"""The outputs at parameters that were not run. The surrogate knows none, so they come from the sets' runs."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.forward.comparison import Comparison
from calibrant.forward.emulators.kriging import Kriging
from calibrant.forward.emulators.region import Region
from calibrant.learn.stored_sets import StoredSets
from calibrant.learn.surrogate.surrogate import Surrogate
from calibrant.model.data.data import Data
from calibrant.model.forward import Forward, Function, Outputs


@dataclass(frozen=True)
class SetOutputs:
    """The outputs of the sets that a surrogate has learnt from, in the order of its points."""

    stored_sets: StoredSets
    surrogate: Surrogate
    rows: Array
    """Of their runs in the ledger: (sets, settings of the controls)."""
    smoothed: Outputs | None
    """For a stochastic simulator, each output (sets, measured values) less its scatter, in place of the runs."""

    def of_sets(self, sets: Array) -> Outputs:
        """Return each observed output (sets, measured values) of the sets with these indices, which may repeat."""
        if self.smoothed is not None:
            return {name: curves[sets] for name, curves in self.smoothed.items()}
        distinct, position = np.unique(sets, return_inverse=True)
        simulated, _ = self.stored_sets.simulated(self.stored_sets.ledger(), self.rows[distinct])
        return {name: curves[position] for name, curves in simulated.items()}

    def kriged(self, values: Array, experiments: Iterable[int], rng: np.random.Generator) -> Outputs:
        """Return the outputs at rows of values, kriged with the surrogate's kernel, plus a draw of the kriging's error.

        Columns at other controls than those of the `experiments` are 0.
        """
        return self._krigings(experiments).outputs(values, rng)

    def forward(self, data: Data) -> Forward:
        """Return the same kriging as a forward model of some data's measured outputs."""
        krigings = self._krigings(range(len(data.experiments)))
        return _Kriged(data, partial(_compared, data, krigings), krigings=krigings)

    def _krigings(self, experiments: Iterable[int]) -> "_Krigings":
        known = self.surrogate.kriging
        hyperparameters = replace(known.hyperparameters, nugget=known.nugget)
        comparison = self.stored_sets.comparison
        wanted = [self.stored_sets.problem.data.experiments[index].controls for index in experiments]

        by_setting = []
        for index, setting in enumerate(comparison.sweep.settings):
            if setting.controls in wanted:
                positions, curves = self._at_setting(index)
                by_setting.append((positions, Kriging.condition(hyperparameters, known.x, curves, known.roughness)))
        return _Krigings(self.surrogate.region, comparison, by_setting)

    def _at_setting(self, index: int) -> tuple[Array, Array]:
        """Return where one setting's measured values stand among all, and every set's run there: (sets, positions)."""
        sweep = self.stored_sets.comparison.sweep
        setting = sweep.settings[index]
        positions = np.concatenate([reading_positions for _, reading_positions in setting.readings])
        if self.smoothed is not None:
            return positions, np.hstack(list(self.smoothed.values()))[:, positions]

        rows = self.rows[:, index]
        runs = self.stored_sets.ledger().outputs(rows)  # They come in ascending order of row.
        curves = np.empty((len(rows), len(positions)))
        all_values = np.zeros(sweep.size)
        for set_index, run in zip(np.argsort(rows), runs, strict=True):
            setting.read(run, all_values)
            curves[set_index] = all_values[positions]
        return positions, curves


class _Krigings(NamedTuple):
    """A kriging model for each of some settings of the controls, with the positions of its values among all."""

    region: Region
    comparison: Comparison
    by_setting: list[tuple[Array, Kriging]]

    def outputs(self, values: Array, rng: np.random.Generator | None = None) -> Outputs:
        """Return each observed output's mean at rows of values; with `rng`, plus a draw of its error."""
        x = self.region.to_unit(values[:, : self.region.parameters])
        simulated = np.zeros((len(values), self.comparison.sweep.size))
        for positions, kriging in self.by_setting:
            mean, relative_variance = kriging.predict(x)
            if rng is not None:  # One normal number serves a whole curve.
                variance = relative_variance[:, None] * np.sum(kriging.residuals**2, axis=0) / kriging.freedom
                mean = mean + np.sqrt(variance) * rng.standard_normal((len(values), 1))
            simulated[:, positions] = mean
        return self.comparison.by_output(simulated)


def _compared(data: Data, krigings: _Krigings, values: Array, rng: np.random.Generator | None = None) -> Outputs:
    return data.compared(krigings.outputs(values, rng))


@dataclass(frozen=True, kw_only=True)
class _Kriged(Function):
    krigings: _Krigings

    def sample_error(self, values: Array, rng: np.random.Generator) -> Outputs:
        drawn = self._kept(_compared(self.data, self.krigings, values, rng))
        return {name: drawn[name] - mean for name, mean in self.mean(values).items()}
