"""The types that hold the measurements: experiments, and each output's measured values with their noise.

A *control* is a known input of the simulator, like a load. An *experiment* is a set of measurements at one setting of
the controls. The *coordinate* is what curves run along, like time. A *case* is a combination of the controls that are
text: nothing can be interpolated between those, so each case has its own runs and emulators.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np

from calibrant import spelling
from calibrant.arrays import Array
from calibrant.model.data.spectrum import Spectrum
from calibrant.simulators.outputs import RunFailure, output_at
from calibrant.simulators.simulator import Inputs

if TYPE_CHECKING:
    from calibrant.model.errors.distributions.distribution import Distribution

Case = tuple[tuple[str, float | str], ...]
"""The names and values of some controls, sorted by name. Numbers occur only in those that `Campaign.case` gives."""

Shape = Literal["scalar", "curve", "either"]

# exp overflows a double from about 709 on.
_LARGEST_EXPONENT = 700
# A solver's own error may take an expected count this far below 0, or above the number of trials.
_STRAY_COUNT = 0.05
# Under a logarithm with limits of detection, simulated values count as at least this share of the lowest measured one.
_BELOW_DETECTION = 1e-6


def case_of(inputs: Inputs) -> tuple[tuple[str, str], ...]:
    """Return the case of some inputs: the names and values of those that are text, sorted by name."""
    return tuple(sorted((name, value) for name, value in inputs.items() if isinstance(value, str)))


def describe_inputs(inputs: Inputs) -> str:
    """Spell inputs for a message, like "load = 2.5, rig = 'A'"."""
    parts = []
    for name, value in inputs.items():
        spelt = repr(value) if isinstance(value, str) else f"{value:.6g}"
        parts.append(f"{name} = {spelt}")
    return ", ".join(parts)


@dataclass(frozen=True)
class Control:
    """A known input of the simulator. `lower` and `upper` are the range that the campaign file gives it, if any."""

    name: str
    is_text: bool
    lower: float | None = None
    upper: float | None = None
    unit: str = field(default="", compare=False)


@dataclass(frozen=True)
class Experiment:
    """One setting of the controls at which measurements were made. The measured values lie with each `Output`."""

    name: str = field(compare=False)
    controls: Inputs
    coordinates: Array | None
    """The coordinate's values on its rows, sorted and distinct, even where an output is missing. None without any."""
    labels: Mapping[str, str] = field(default_factory=dict, compare=False)
    """What it has in each column that a parameter names as `per`."""


def cases_of(experiments: Sequence[Experiment], key: Callable[[Inputs], Case] = case_of) -> dict[Case, list[int]]:
    """Return the indices of the experiments in each case. `key` gives the case of an experiment's controls."""
    cases: dict[Case, list[int]] = {}
    for index, experiment in enumerate(experiments):
        cases.setdefault(key(experiment.controls), []).append(index)
    return cases


def grids_of(experiments: Sequence[Experiment]) -> dict[Case, Array | None]:
    """Return each case's grid: the sorted union of its experiments' coordinates, or None if they have none."""
    grids = {}
    for case, indices in cases_of(experiments).items():
        members = [experiments[index] for index in indices]
        coordinates = [member.coordinates for member in members if member.coordinates is not None]
        grids[case] = np.unique(np.concatenate(coordinates)) if coordinates else None
    return grids


@dataclass(frozen=True)
class Noise:
    """The errors of one output's measured values. `calibrant.model.errors` computes with them.

    *Plain* noise is `sd` times normal errors of unit variance, and needs only the first four fields. Of the others,
    each parameter is a fixed number, or the name of an estimated quantity.
    """

    sd: Array
    """One for each measured value. It is Student's scale for those errors, and means nothing for counts."""
    blocks: tuple[tuple[Array, Array], ...] = ()
    """For each set of correlated values, their positions and the lower Cholesky factor of their correlation.

    Values in no block are independent.
    """
    estimated: str | None = None
    """The name of an estimated quantity that multiplies `sd`, if there is one."""
    is_ordered: bool = field(default=True, compare=False)
    """Whether values next to each other on the coordinate are neighbours in any real sense."""
    distribution: str = "normal"
    parameters: Mapping[str, str | float] = field(default_factory=dict)
    """The distribution's own, like Student's `dof`."""
    proportional: str | float | None = None
    correlation_length: str | float | tuple[str | float, ...] | None = None
    """On a field, there may be one for each coordinate."""
    trials: Array | None = None
    """For binomial counts, one for each measured value."""

    @property
    def family(self) -> "type[Distribution]":
        """The class of the `distribution`."""
        # A simulator's process loads this module, and starts far sooner without scipy.
        from calibrant.model.errors.distributions import DISTRIBUTIONS

        return DISTRIBUTIONS[self.distribution]

    @property
    def is_plain(self) -> bool:
        """Whether the errors are normal, with a covariance that is known but for one factor."""
        return self.distribution == "normal" and self.proportional is None and self.correlation_length is None

    @property
    def is_of_counts(self) -> bool:
        """Whether the measurements are whole numbers, of which the simulator gives the mean or the probability."""
        return self.family.is_of_counts

    @property
    def correlation_lengths(self) -> tuple[str | float, ...]:
        """The `correlation_length` as none, one, or one for each coordinate."""
        lengths = self.correlation_length
        if lengths is None:
            return ()
        return lengths if isinstance(lengths, tuple) else (lengths,)

    @property
    def quantities(self) -> list[str]:
        """The names of all that is estimated of these errors."""
        parameters = (self.estimated, self.proportional, *self.correlation_lengths, *self.parameters.values())
        return [parameter for parameter in parameters if isinstance(parameter, str)]


@dataclass(frozen=True)
class Origins:
    """Where in the user's files some measured values stand."""

    files: tuple[tuple[str, str], ...]
    """Each file's name, and what its rows are: "line", or "column"."""
    file: Array
    """For each value, an index into `files`."""
    line: Array

    def describe(self, positions: Array) -> str:
        """Spell the places of the values at some `positions`, like "data.csv, lines 4 and 17"."""
        parts = []
        for index in np.unique(self.file[positions]):
            lines = np.unique(self.line[positions][self.file[positions] == index])
            parts.append(spelling.rows(*self.files[index], lines.tolist()))
        return "; ".join(parts)


@dataclass(frozen=True)
class Enlarged:
    """An output's errors with an allowance for misfit, as normal errors of weighted sums of its residuals.

    `calibrant.model.misfit` explains them.
    """

    target: Array
    """The simulated values that would leave no residual."""
    weights: Array
    """(measured values, sums). Each sum is within one experiment."""
    covariance: Array
    """Of the sums."""
    sds: Array
    """Of the whole error of each measured value."""
    estimates: Mapping[str, Sequence[float]]
    """For all that is estimated of the stated errors, the mean and the sd of its logarithm under the allowance."""

    def of_experiments(self, positions: Array) -> "Enlarged":
        """Return the errors of the measured values at some `positions`, which make up whole experiments."""
        sums = np.flatnonzero(self.weights[positions].any(axis=0))
        weights = self.weights[np.ix_(positions, sums)]
        covariance = self.covariance[np.ix_(sums, sums)]
        return Enlarged(self.target[positions], weights, covariance, self.sds[positions], self.estimates)


@dataclass(frozen=True)
class Measured:
    """One output's measured values in all experiments, in the order of their rows. The arrays are equally long."""

    experiment: Array
    """The index of each value's experiment."""
    coordinate: Array | None
    """Where each value lies on its curve. None for a scalar output."""
    values: Array
    """Transformed, if the output is: logarithms, or a spectrum's decibels."""
    noise: Noise
    censored: Array | None = None
    """1 where the true value is at or above the one given, −1 at or below, and else 0. None if all would be 0."""
    origins: Origins | None = field(default=None, compare=False)
    """None for values that were computed from the user's, and for a selection of them."""
    field: Mapping[str, Array] | None = None
    """For a field, each coordinate's value at every place. `coordinate` then holds indices into those."""
    enlarged: Enlarged | None = None
    """With an allowance for misfit, the errors that take the place of the `noise` in the likelihood."""

    def coordinates_at(self, coordinate: Array) -> Array:
        """Return the true coordinates (points, coordinates) that some values of `coordinate` stand for."""
        if self.field is None:
            return coordinate[:, None]
        places = np.rint(coordinate).astype(int)
        return np.column_stack([by_place[places] for by_place in self.field.values()])

    @property
    def is_plain(self) -> bool:
        """Whether the likelihood is that of plain normal noise, which has a fast algebra."""
        return self.noise.is_plain and self.censored is None and self.enlarged is None

    @property
    def is_exact(self) -> Array:
        """Whether each value was measured itself, and is no limit."""
        return np.ones(len(self.values), dtype=bool) if self.censored is None else self.censored == 0


@dataclass(frozen=True)
class Discrepancy:
    """The simulator's own error in one output, as a Gaussian process with the mean 0.

    Its scale and each of its lengths are a fixed number, or the name of an estimated quantity.
    """

    kernel: str
    scale: str | float
    """Its standard deviation."""
    lengths: Mapping[str, str | float]
    """Its correlation length along each axis, which is a coordinate or a numeric control."""
    proportional_to: tuple[str, ...]
    """The axes whose values multiply its standard deviation."""


@dataclass(frozen=True)
class Output:
    """Something that the simulator returns, with its measurements if it has any."""

    name: str
    shape: Shape
    """What the simulator must return. With "either", a number stands for a constant curve."""
    transform: Literal["log"] | None
    """With "log", the noise applies to the natural logarithm."""
    measured: Measured | None
    """None for an output that is only predicted."""
    unit: str = field(default="", compare=False)
    spectrum: Spectrum | None = None
    """With one, the measured values are decibels, and their coordinate is the frequency."""
    discrepancy: Discrepancy | None = None

    def observe(self, run: Mapping[str, Array], coordinate: str | None, where: Array | None, experiment: int) -> Array:
        """Return what a run gives for one experiment's measured values, on the scale where the noise applies.

        `run` holds the simulator's outputs by name, and among them the `coordinate` of its curves. These are
        interpolated at the coordinates `where`, which is None for a scalar. A spectrum ignores `where`, and is taken
        from the curve at the times that were measured in the `experiment`.

        Raises `RunFailure` if the run lacks this output, or its curve does not reach far enough, or it gives what
        cannot be the mean of counts.
        """
        if self.spectrum is None:
            values = output_at(run, self.name, coordinate, where)
            self.require_possible(values)
            return np.maximum(self.forward(values), self._floor)
        signal = output_at(run, self.name, coordinate, self.spectrum.times[experiment])
        return self.spectrum(signal, experiment)

    @cached_property
    def _floor(self) -> float:
        """The least that a transformed value is taken to be. A simulated 0 then suits a measurement like "<0.05"."""
        measured = self.measured
        if self.transform != "log" or measured is None or measured.censored is None or measured.censored.min() >= 0:
            return -np.inf
        return float(measured.values.min() + np.log(_BELOW_DETECTION))

    def require_possible(self, values: Array) -> None:
        """Raise `RunFailure` if the output is counted, and a run's values cannot be its means or probabilities."""
        if self.measured is None or not self.measured.noise.is_of_counts:
            return
        trials = self.measured.noise.trials
        if trials is None:
            if values.min() < -_STRAY_COUNT:
                raise RunFailure(f"'{self.name}' is {values.min():.3g}, but the mean of a count cannot be negative")
            return

        farthest = values.flat[np.abs(values - 0.5).argmax()]
        if abs(farthest - 0.5) > 0.5 + _STRAY_COUNT / trials.max():
            raise RunFailure(f"'{self.name}' is {farthest:.3g}, but for binomial counts it must be a probability")

    def require_logarithm(self, observed: Array) -> None:
        """Raise `RunFailure` if a run's values, as `observe` gave them, were such that no logarithm could be taken."""
        if not np.isfinite(observed).all():
            raise RunFailure(f"'{self.name}' is not positive, so it has no logarithm")

    def possible(self, emulated: Array) -> Array:
        """Return emulated values, with counts' means cut off at 0, and their probabilities at 1 too."""
        if self.measured is None or not self.measured.noise.is_of_counts:
            return emulated
        return np.asarray(np.clip(emulated, 0, np.inf if self.measured.noise.trials is None else 1))

    def forward(self, values: Array) -> Array:
        """Apply the output's `transform` to values in the user's units. What is not positive has the logarithm −inf."""
        if self.transform is None:
            return values
        with np.errstate(all="ignore"):
            return np.asarray(np.log(np.maximum(values, 0)))

    def backward(self, values: Array) -> Array:
        """Undo the output's `transform`, which gives values in the user's units."""
        if self.transform is None:
            return values
        untransformed: Array = np.exp(np.minimum(values, _LARGEST_EXPONENT))
        return untransformed


def indices_by_experiment(measured: Measured, count: int) -> Array:
    """Return the indices (experiments, points) of an output's measured values, each row in the coordinate's order.

    All `count` experiments must have equally many values.
    """
    order = np.lexsort((coordinate_or_zeros(measured), measured.experiment))
    return order.reshape(count, -1)


def coordinate_or_zeros(measured: Measured) -> Array:
    """Return each measured value's coordinate, taking a scalar's to be 0."""
    if measured.coordinate is None:
        return np.zeros(len(measured.values))
    return measured.coordinate


def marginal_noise(noise: Noise, positions: Array) -> Noise:
    """Return the noise of just the measured values at `positions`, in that order."""
    new_position = np.full(len(noise.sd), -1)
    new_position[positions] = np.arange(len(positions))

    blocks = []
    for block_positions, factor in noise.blocks:
        is_kept = new_position[block_positions] >= 0
        if not is_kept.any():
            continue
        kept_factor = factor if is_kept.all() else np.linalg.cholesky(factor[is_kept] @ factor[is_kept].T)
        blocks.append((new_position[block_positions[is_kept]], kept_factor))
    trials = None if noise.trials is None else noise.trials[positions]
    return replace(noise, sd=noise.sd[positions], blocks=tuple(blocks), trials=trials)


def selection(measured: Measured, positions: Array) -> Measured:
    """Return just the measured values at `positions`, in that order, with their stated noise."""
    coordinate = None if measured.coordinate is None else measured.coordinate[positions]
    censored = None if measured.censored is None else measured.censored[positions]
    noise = marginal_noise(measured.noise, positions)
    values = measured.values[positions]
    return Measured(measured.experiment[positions], coordinate, values, noise, censored, field=measured.field)
