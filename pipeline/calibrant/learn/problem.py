"""A calibration problem: a model whose simulator is expensive, and the options for learning it from runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

from calibrant.arrays import Array
from calibrant.errors import InputError
from calibrant.forward.simulated import Simulated
from calibrant.model.data.data import Data
from calibrant.model.data.measurements import Case, case_of, cases_of
from calibrant.model.errors.errors import Errors
from calibrant.model.misfit.allowance import Allowance
from calibrant.model.model import Model
from calibrant.model.priors.prior import Prior
from calibrant.simulators.external.program import Program
from calibrant.simulators.fidelity import Level
from calibrant.simulators.python import PythonSimulator
from calibrant.simulators.simulator import Inputs, Simulator


@dataclass(frozen=True, kw_only=True)
class MethodOptions:
    """The choices of a method, which `docs/campaign.md` explains. None leaves a choice to the method."""

    initial: int | None = None
    budget: int | None = None
    batch: int | None = None
    asynchronous: bool = False
    runs_per_input: int = 40
    """The default budget for each input of an emulator. It is a ceiling: the rounds stop once they have settled."""
    searches: bool = True
    """Whether the emulators may give up the whole prior, and keep to the posterior once a search has found it."""
    predicts_unmeasured_outputs: bool = False
    """Whether the aim is an output that was not measured. No pick looks at that, so the first design is larger."""

    emulates_each_setting: bool = False
    """Whether each setting of the controls has emulators of its own. Otherwise numeric controls are their inputs."""
    kind: str | None = None
    pick: str | None = None
    lengths: str | None = None
    kernel: str | None = None
    trend: str | None = None

    posterior: str | None = None
    trajectories: int | None = None
    error: str | None = None
    width: float | None = None
    bounds: Sequence[float] | None = None
    window: float | None = None
    upstream_points: int | None = None
    runs_per_point: int | None = None

    chains: int | None = None
    particles: int | None = None
    max_steps: int | None = None
    misfit: str = "estimate"
    """Whether to add to the errors what the residuals call for, or else "ignore"."""
    ess: int = 1000
    """The effective sample size that the chains must reach."""


@dataclass(frozen=True, kw_only=True)
class Problem:
    """All that a method needs to choose the simulator's runs, and to learn from them. It knows no file."""

    prior: Prior
    data: Data
    simulator: Simulator
    stated_data: Data | None = None
    """The `data` with their errors as stated, if an allowance for misfit has enlarged those."""
    read_data: Data | None = None
    """The data as they were read, if their noise has since taken in the error of interpolation."""
    stochastic: str | None = None
    """What the scatter between the simulator's runs means: "numerical", "physical", or None if it has none."""
    cheap_model: PythonSimulator | None = None
    """A quick approximation of the simulator. Emulators then learn only the difference from it."""
    has_table: bool = False
    """Whether some of the runs were made elsewhere."""
    probes_in_table: int = 0
    """How many of those another campaign made in search of a better fit."""
    earlier_runs: int = 0
    """How many of the ledger's runs were planned before the measurements last changed."""
    options: MethodOptions = field(default_factory=MethodOptions)
    seed: int = 0
    slots: int = 1
    """How many runs at a time the default sizes of the first design and of a round are to allow for."""
    is_provisional: bool = False
    """Whether a posterior that fits poorly will only serve to find an allowance for misfit, and so may be rough."""
    levels: tuple[Level, ...] = (Level(),)
    """The simulator's levels to learn from, the cheapest first. The problem is that of the last."""

    @property
    def level(self) -> Level:
        return self.levels[-1]

    @property
    def cheapest(self) -> Self:
        """The problem of the first of its levels."""
        return self.at(self.levels[0]) if len(self.levels) > 1 else self

    @property
    def by_level(self) -> list[Self]:
        """The problem of each of its levels, with the levels below that one. The cheapest comes first."""
        return [self.at(*self.levels[:count]) for count in range(1, len(self.levels))] + [self]

    def at_all_levels(self, runs: Sequence[Inputs]) -> list[Inputs]:
        """Return the inputs of some runs at each of its levels. The longest runs come first."""
        return [{**inputs, **level.inputs} for level in reversed(self.levels) for inputs in runs]

    def at(self, *levels: Level) -> Self:
        """Return the problem with these levels."""
        return replace(self, levels=levels)

    def case_of_run(self, inputs: Inputs) -> Case:
        """Return the text controls among all that a run was given."""
        return case_of(self.simulator.without_level(inputs))

    @property
    def model(self) -> Model:
        """The model whose forward model is the simulator itself."""
        forward = Simulated(self.prior, self.data, self.simulator)
        return Model(self.prior, forward, Errors(self.prior, self.data), self.data)

    def as_stated(self) -> Self:
        """Return the problem without any allowance for misfit."""
        return replace(self, data=self.stated_data or self.data, stated_data=None)

    def with_allowance(self, allowance: Allowance) -> Self:
        """Return the problem with this allowance for misfit, in place of any other."""
        stated = self.stated_data or self.data
        return replace(self, data=allowance.applied_to(stated), stated_data=stated)

    def with_wider_noise(self, factors: Mapping[str, Array]) -> Self:
        """Return the problem with a factor on the noise of each measured value of some outputs."""
        outputs = []
        for output in self.data.outputs:
            if output.measured is not None and output.name in factors:
                noise = replace(output.measured.noise, sd=output.measured.noise.sd * factors[output.name])
                output = replace(output, measured=replace(output.measured, noise=noise))
            outputs.append(output)
        return replace(self, data=replace(self.data, outputs=tuple(outputs)), read_data=self.data)

    def of_outputs(self) -> Self:
        """Return the problem in the user's own outputs, with no identified error's coefficients in their place."""
        return replace(self, data=replace(self.data, identified=None))

    def error(self, setting: Sequence[str], message: str) -> InputError:
        """Return the error for a setting that cannot be worked with, like `["method", "budget"]`."""
        return InputError(f"{'.'.join(setting)}: {message}")

    @cached_property
    def cases(self) -> dict[Case, list[int]]:
        """The indices of the experiments in each case. Each case has emulators of its own."""
        return cases_of(self.data.experiments, self.case)

    def case(self, inputs: Inputs) -> Case:
        """Return the controls among some inputs that select an emulator, as sorted pairs of a name and a value.

        Those are the text controls, as `case_of` gives them; or all controls, if each setting is emulated by itself.
        """
        if self.options.emulates_each_setting:
            return tuple(sorted((control.name, inputs[control.name]) for control in self.data.controls))
        return self.case_of_run(inputs)

    def as_run(self, inputs: Inputs) -> Inputs:
        """Return some or all of a run's inputs as the simulator sees them, after any rounding."""
        whole = inputs.keys() & self.simulator.integers
        inputs = {**inputs, **{name: float(round(float(inputs[name]))) for name in whole}}
        if not isinstance(self.simulator, Program):
            return inputs
        rounded = self.simulator.as_run({**self._typical_inputs, **inputs})
        return {name: rounded[name] for name in inputs}

    @cached_property
    def _typical_inputs(self) -> Inputs:
        """A whole set of inputs, to fill templates with: the priors' medians, and the first experiment's controls."""
        return {**self.prior.inputs(self.prior.medians()), **self.data.experiments[0].controls, **self.level.inputs}
