"""A simulator that is a functional mock-up unit (FMU), as Modelica and Simulink export them. FMPy runs it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.hashing import digest
from calibrant.simulators.external.program import case_name
from calibrant.simulators.outputs import RunFailure
from calibrant.simulators.python import PythonSimulator
from calibrant.simulators.simulator import Inputs

# Unless the FMU has a step of its own, the time is cut into at least so many, of a round length.
_FEWEST_STEPS = 1000
# Of its own steps, several are taken at once where they would be more than this.
_MOST_STEPS = 20_000


@dataclass(frozen=True)
class Fmu(PythonSimulator):
    """Its `file` is the FMU. Times are in the FMU's own unit."""

    series: Mapping[str, Mapping[str, tuple[float, ...]]]
    """By `case_name`, the measured values of the FMU's inputs over their "time", if it has such inputs."""
    start: float
    stop: float | None
    """The end of its default experiment, at which scalars are taken."""
    step: float | None
    """The communication step that it asks for in co-simulation."""
    time_scale: float
    """One unit of the coordinate, in the FMU's time."""

    @property
    def identity(self) -> dict[str, object]:
        """What its runs depend on. A case's series count like a file that it names."""
        of_series = {f"a measured input series ({case[:8]})": digest(one) for case, one in self.series.items()}
        return {**super().identity, "case_files": {**self.case_files, **of_series}, "setup": digest(self.time_scale)}

    def series_at(self, controls: Inputs, coordinates: Array) -> dict[str, Array]:
        """Return each input series of an experiment at some values of the coordinate."""
        series = dict(self.series.get(case_name(controls), {}))
        times = series.pop("time", ())
        return {name: np.interp(self.time_scale * coordinates, times, values) for name, values in series.items()}

    @property
    def own_function(self) -> Callable[..., Any]:
        return self._simulate

    @cached_property
    def _description(self) -> Any:
        import fmpy

        return fmpy.read_model_description(str(self.folder / self.file), validate=False)

    @cached_property
    def _variables(self) -> dict[str, Any]:
        return variables_of(self._description)

    def _simulate(self, **inputs: Any) -> dict[str, Any]:
        """Return the outputs: curves at the values of the coordinate, which are among the inputs, and scalars."""
        wanted = self.time_scale * inputs.pop(self.coordinate) if self.coordinate else np.empty(0)
        scalar_names = [name for name, shape in self.outputs.items() if shape == "scalar" or not self.coordinate]
        times = np.append(wanted, self.stop) if scalar_names and self.stop is not None else wanted
        if times.min() < self.start:
            raise RunFailure(f"it starts at the time {self.start:g}, and {times.min():g} is wanted")

        result = self._trajectory(inputs, times.max())
        return {
            name: np.interp(times[-1] if name in scalar_names else wanted, result["time"], result[name])
            for name in self.outputs
        }

    def _trajectory(self, inputs: Mapping[str, Any], end: float) -> Any:
        """Return the outputs at each step up to the `end`, or raise `RunFailure` with the FMU's last message."""
        import fmpy

        span = end - self.start or 1.0
        step = 10 ** math.floor(math.log10(span)) / _FEWEST_STEPS
        if self.step:
            step = self.step * math.ceil(span / self.step / _MOST_STEPS)
        steps = self.start + step * np.arange(math.ceil(span / step - 1e-9) + 1)
        signals = self._signals(inputs, end, steps)
        messages: list[bytes] = []
        try:
            result = fmpy.simulate_fmu(
                str(self.folder / self.file),
                model_description=self._description,
                remote_platform=None,
                start_time=self.start,
                stop_time=steps[-1],
                output_interval=step,
                start_values={self._variables[name].name: inputs[name] for name in inputs.keys() & self._variables},
                input=signals,
                output=list(self.outputs),
                logger=lambda *arguments: messages.append(arguments[-1]),
                step_finished=_while_it_advances(),
            )
            if result["time"][-1] < end - 1e-6 * step:
                raise RunFailure(f"it stopped at the time {result['time'][-1]:g}, before {end:g}")
        except Exception as error:  # FMPy raises the base class too.
            last_words = f". It last said: {messages[-1].decode(errors='replace')}" if messages else ""
            raise RunFailure(f"{str(error).rstrip('.')}{last_words}") from None
        return result

    def _signals(self, inputs: Mapping[str, Any], end: float, steps: Array) -> Any:
        """Return the measured series of the inputs' case as FMPy takes them. They are never carried past their end.

        Co-simulation holds an input through each step, so it gets the value at the step's middle, and does not lag.
        """
        if not self.series:
            return None
        series = self.series.get(case_name(inputs))
        if series is None or series["time"][-1] < end:
            raise RunFailure(f"its input series do not reach the time {end:g}. Add rows for them to the observations")

        signals = {name: np.array(values) for name, values in series.items()}
        if self._description.coSimulation:
            times = signals.pop("time")
            middles = steps + (steps[1] - steps[0]) / 2
            latest = np.maximum(np.searchsorted(times, middles) - 1, 0)
            for name, values in signals.items():
                is_continuous = self._variables[name].variability == "continuous"
                signals[name] = np.interp(middles, times, values) if is_continuous else values[latest]
            signals = {"time": steps, **signals}
        return np.rec.fromarrays(list(signals.values()), dtype=[(name, float) for name in signals])


def variables_of(description: Any) -> dict[str, Any]:
    """Return an FMU's scalar variables by name. A state may be measured, so its start value is also "NAME.start"."""
    variables = {variable.name: variable for variable in description.modelVariables if not variable.shape}
    states = {name: one for name, one in variables.items() if one.causality in ("output", "local") and one.start}
    return {f"{name}.start": variable for name, variable in states.items()} | variables


def _while_it_advances() -> Callable[[float, Any], bool]:
    """Return a function that ends a simulation whose steps are discarded. FMPy would try them for ever."""
    times: list[float] = []

    def advances(time: float, _: Any) -> bool:
        times.append(time)
        return len(times) < _FEWEST_STEPS or times[-_FEWEST_STEPS] < time

    return advances
