"""A question's value as a function of all that is uncertain, through emulators.

A *sample* is the index of one draw, with a normal score for each uncertain control. A *draw* is one of the posterior,
together with one of the simulator's own error.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

from calibrant.arrays import Array, batches
from calibrant.hashing import generator
from calibrant.kernels import squared_distances
from calibrant.model.data.measurements import Output, describe_inputs
from calibrant.studies.aimed.aim import input_names, inputs_at
from calibrant.studies.aimed.emulator import Emulators
from calibrant.studies.prediction.model_error import ModelError
from calibrant.studies.prediction.points import Setting, with_discrepancy
from calibrant.studies.questions.quantity import Quantity

# The simulator's own error is drawn at up to so many settings of the uncertain controls, and each sample takes that of
# the nearest. They are fewer where their draws would hold more numbers than the second figure.
_MOST_SETTINGS = 8
_MOST_NUMBERS = 20_000_000

_NUMBERS_AT_ONCE = 1_000_000


class Samples(NamedTuple):
    draws: Array
    scores: Array
    """(samples, uncertain controls)"""

    def take(self, rows: Array | slice) -> "Samples":
        return Samples(self.draws[rows], self.scores[rows])


def even_scores(count: int, dimensions: int, rng: np.random.Generator) -> Array:
    """Return standard normal numbers (count, dimensions) that are more evenly spread than random ones."""
    if not dimensions:
        return np.empty((count, 0))
    levels = qmc.Sobol(dimensions, rng=rng).random_base2(int(np.ceil(np.log2(count))))[:count]
    return np.asarray(special.ndtri(levels.clip(1e-12, 1 - 1e-12)))


@dataclass(frozen=True)
class Response:
    quantity: Quantity
    error: ModelError
    emulators: Emulators

    @property
    def dimensions(self) -> int:
        return len(self.quantity.question.uncertain)

    @property
    def place(self) -> str:
        return f"questions.{self.quantity.question.name}"

    def inputs(self, samples: Samples) -> Array:
        values = self.error.values[samples.draws % len(self.error.values)]
        return inputs_at(self.error.problem, values, self.quantity.question.controls_at(samples.scores))

    def __call__(self, samples: Samples) -> tuple[Array, Array]:
        """Return the value at each sample through the emulators' mean, and the sd of their error in it.

        Raises `InputError` if a value is no number.
        """
        values = np.empty(len(samples.draws))
        variances = np.zeros(len(samples.draws))
        for rows in batches(len(values), _NUMBERS_AT_ONCE // self.width):
            values[rows], variances[rows] = self._with_variance(samples.take(rows))
        if not np.isfinite(values).all():
            inputs = self.inputs(samples.take(~np.isfinite(values)))[0].tolist()
            where = describe_inputs(dict(zip(input_names(self.error.problem), inputs, strict=True)))
            mend = "Look for a division by 0, or a root or logarithm of a negative."
            raise self.quantity.error(f"it is no finite number at some draws, such as {where}. {mend}")
        return values, np.sqrt(variances)

    def simulated(self, inputs: Array, setting: Setting | None = None) -> Array:
        """Return the value at rows of inputs by the simulator alone; or at each draw, with a setting's discrepancy."""
        outputs = {}
        for output in self.quantity.outputs:
            outputs[output.name] = self.emulators[output.name].at(inputs).values()
            if setting and output.name in setting.discrepancy:
                outputs[output.name] = with_discrepancy(output, outputs[output.name], setting.discrepancy[output.name])
        return self.quantity(inputs, outputs, self._scalars)

    def setting_at(self, scores: Array) -> Setting:
        """Return the question's conditions with its uncertain controls at some normal scores."""
        question = self.quantity.question
        controls = {name: np.ravel(value)[0].item() for name, value in question.controls_at(scores[None]).items()}
        return Setting(controls, np.zeros(1, dtype=int), question.coordinates, self.place, only=list(self.emulators))

    def at_probes(self, setting: Setting, output: Output) -> Array:
        inputs = inputs_at(self.error.problem, self.error.probes, setting.controls)
        return self.emulators[output.name].at(inputs).values()

    def _with_variance(self, samples: Samples) -> tuple[Array, Array]:
        inputs = self.inputs(samples)
        emulated = {name: emulator.at(inputs) for name, emulator in self.emulators.items()}
        nearest = squared_distances(samples.scores, self._anchors).argmin(axis=1)

        def real(output: Output, emulator_error: Array | float = 0.0) -> Array:
            if output.name in self._scatter:
                emulator_error = emulator_error + self._scatter[output.name][nearest, samples.draws]
            values = emulated[output.name].values(emulator_error)
            if output.name in self._discrepancies:
                return with_discrepancy(output, values, self._discrepancies[output.name][nearest, samples.draws])
            return values

        outputs = {output.name: real(output) for output in self.quantity.outputs}
        value = self.quantity(inputs, outputs, self._scalars)
        variance = np.zeros(len(value))
        for output in self.quantity.outputs:
            for error in emulated[output.name].typical_errors():
                changed = self.quantity(inputs, {**outputs, output.name: real(output, error)}, self._scalars)
                variance += np.nan_to_num(changed - value) ** 2
        return value, variance

    @cached_property
    def _scalars(self) -> set[str]:
        return {name for name, emulator in self.emulators.items() if emulator.is_scalar}

    @cached_property
    def width(self) -> int:
        """The numbers that all the outputs of one sample hold."""
        return 1 + sum(len(emulator.curves.offset) for emulator in self.emulators.values())

    @cached_property
    def _anchors(self) -> Array:
        """The scores (settings, uncertain controls) at which the simulator's own error and scatter are drawn."""
        count = int(np.clip(_MOST_NUMBERS // (self.error.count * self.width), 1, _MOST_SETTINGS))
        if count == 1 or not self.dimensions:
            return np.zeros((1, self.dimensions))
        return 1.5 * even_scores(count, self.dimensions, np.random.default_rng(0))

    @cached_property
    def _discrepancies(self) -> dict[str, Array]:
        """For each output that has one, its draws (settings, draws, points)."""
        outputs = self.quantity.outputs
        # Each setting begins the same stream, so that a draw's error changes smoothly with the controls.
        settings = [self.error.added_to([self.setting_at(row)], outputs, self.at_probes)[0] for row in self._anchors]
        return {name: np.array([one.discrepancy[name] for one in settings]) for name in settings[0].discrepancy}

    @cached_property
    def _scatter(self) -> dict[str, Array]:
        """Likewise any physical scatter, on the emulators' scale."""
        draws = np.arange(self.error.count)
        scatter = {}
        for name, emulator in self.emulators.items():
            if emulator.scatter:
                inputs = [self.inputs(Samples(draws, np.tile(row, (len(draws), 1)))) for row in self._anchors]
                seed = self.error.problem.seed
                scatter[name] = np.array([emulator.draw_scatter(rows, generator(seed, "scatter")) for rows in inputs])
        return scatter
