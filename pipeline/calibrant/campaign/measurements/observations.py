"""The measurements: experiments, and each output's measured values with their noise."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.measurements.spectrum import Spectrum
from calibrant.hashing import ADDED
from calibrant.simulators.outputs import RunFailure, at
from calibrant.simulators.simulator import Inputs

Case = tuple[tuple[str, float | str], ...]


def case_of(inputs: Inputs) -> tuple[tuple[str, str], ...]:
    """The text controls among some inputs. Each such case has its own emulators."""
    return tuple(sorted((name, value) for name, value in inputs.items() if isinstance(value, str)))


def describe(inputs: Inputs) -> str:
    return ", ".join(f"{k} = {v!r}" if isinstance(v, str) else f"{k} = {v:.6g}" for k, v in inputs.items())


@dataclass(frozen=True)
class Control:
    name: str
    is_text: bool
    lower: float | None = None
    upper: float | None = None
    unit: str = field(default="", compare=False)


@dataclass(frozen=True)
class Experiment:
    name: str = field(compare=False)
    controls: Inputs
    coordinates: Array | None
    """Sorted and distinct, with those of rows whose values are missing."""


def cases_of(experiments: Sequence[Experiment], key: Callable[[Inputs], Case] = case_of) -> dict[Case, list[int]]:
    cases: dict[Case, list[int]] = {}
    for index, experiment in enumerate(experiments):
        cases.setdefault(key(experiment.controls), []).append(index)
    return cases


def grids_of(experiments: Sequence[Experiment]) -> dict[Case, Array | None]:
    grids = {}
    for case, members in cases_of(experiments).items():
        parts = [own for index in members if (own := experiments[index].coordinates) is not None]
        grids[case] = np.unique(np.concatenate(parts)) if parts else None
    return grids


@dataclass(frozen=True)
class Noise:
    """Centred Gaussian errors on one output's measured values.

    The errors are `sd` times correlated unit errors. Each of `blocks` gives some values' positions and the
    Cholesky factor of their correlation; other values are independent. If `estimated` names an axis of the
    space, its value multiplies all of it.
    """

    sd: Array
    blocks: tuple[tuple[Array, Array], ...] = ()
    estimated: str | None = None
    is_ordered: bool = field(default=True, compare=False)
    """Whether values next to each other on the coordinate are neighbours in any real sense."""


@dataclass(frozen=True)
class Measured:
    """One output's measured values, in the order of their rows."""

    experiment: Array
    coordinate: Array | None
    values: Array
    """Transformed, if the output is."""
    noise: Noise


@dataclass(frozen=True)
class Discrepancy:
    """A Gaussian process. Its scale and each axis's length are a number, or the name of an estimated quantity."""

    kernel: str
    scale: str | float
    lengths: Mapping[str, str | float]
    proportional_to: tuple[str, ...]


@dataclass(frozen=True)
class Output:
    name: str
    shape: Literal["scalar", "curve", "either"]
    """What the simulator must return. With "either", a number stands for a constant curve."""
    transform: Literal["log"] | None
    measured: Measured | None
    unit: str = field(default="", compare=False)
    spectrum: Spectrum | None = field(default=None, metadata=ADDED)
    """With one, the measured values are decibels, and their coordinate is the frequency."""
    discrepancy: Discrepancy | None = field(default=None, metadata=ADDED)

    def observe(self, run: Mapping[str, Array], coordinate: str | None, where: Array | None, experiment: int) -> Array:
        """What a run gives for an experiment's measured values at `where`, on the scale where noise applies."""
        if self.spectrum is None:
            return self.forward(at(run, self.name, coordinate, where))
        return self.spectrum(at(run, self.name, coordinate, self.spectrum.times[experiment]), experiment)

    def require_logarithm(self, observed: Array) -> None:
        """Raise `RunFailure` if a run's values, as `observe` gave them, were such that no logarithm could be taken."""
        if not np.isfinite(observed).all():
            raise RunFailure(f"'{self.name}' is not positive, so it has no logarithm")

    def forward(self, values: Array) -> Array:
        """From the user's scale to the one where noise applies; −inf for the logarithm of what is not positive."""
        if self.transform is None:
            return values
        with np.errstate(all="ignore"):
            return np.asarray(np.log(np.maximum(values, 0)))

    def backward(self, values: Array) -> Array:
        return values if self.transform is None else np.exp(np.minimum(values, 700))
