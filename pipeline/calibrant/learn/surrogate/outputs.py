"""The outputs at parameters that were not run. The surrogate knows none, so they come from the sets' runs."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from calibrant.arrays import Array
from calibrant.forward.emulators.kriging import Kriging
from calibrant.learn.stored_sets import StoredSets
from calibrant.learn.surrogate.surrogate import Surrogate
from calibrant.model.forward import Outputs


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
        known = self.surrogate.kriging
        hyperparameters = replace(known.hyperparameters, nugget=known.nugget)
        x = self.surrogate.region.to_unit(values[:, : known.x.shape[1]])
        comparison = self.stored_sets.comparison
        wanted = [self.stored_sets.problem.data.experiments[index].controls for index in experiments]

        simulated = np.zeros((len(values), comparison.sweep.size))
        for index, setting in enumerate(comparison.sweep.settings):
            if setting.controls not in wanted:
                continue
            positions, curves = self._at_setting(index)
            kriging = Kriging.condition(hyperparameters, known.x, curves, known.roughness)
            mean, relative_variance = kriging.predict(x)
            variance = relative_variance[:, None] * np.sum(kriging.residuals**2, axis=0) / kriging.freedom
            # One normal number serves a whole curve.
            simulated[:, positions] = mean + np.sqrt(variance) * rng.standard_normal((len(values), 1))
        return comparison.by_output(simulated)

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
