"""The jobs that a simulator's process can be asked to do. That process imports this module, so keep its imports light.

A job is called as `job(call, item)`. `call` is the loaded simulator, and `item` is what the parent sent.
"""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import InputError, suggest
from calibrant.io.tables.account import Account, collecting_accounts
from calibrant.simulators.call import Call, RunPaths
from calibrant.simulators.outputs import RunFailure
from calibrant.simulators.seeds import DECLARING_ADVICE, SEED_NAME


def run(call: Call, item: tuple[Mapping[str, float | str], Array | None, RunPaths | None]) -> dict[str, Array]:
    """Make one run, and return its outputs."""
    inputs, wanted_coordinates, paths = item
    return call(inputs, wanted_coordinates, paths)


def read_again(call: Any, item: tuple[RunPaths, bool]) -> Any:
    """Return the outputs in the kept result files of a program's run, or None if there are none that can be used."""
    paths, same_version_only = item
    return call.read_again(paths, same_version_only)


def read_folder(call: Any, item: tuple[Path, Mapping[str, float | str], Array | None]) -> Any:
    """Return the checked outputs in the folder of a run that the user has made."""
    folder, inputs, wanted_coordinates = item
    try:
        return call.read(folder, inputs, wanted_coordinates)
    except InputError as error:
        raise RunFailure(str(error)) from None


def keep_results(call: Any, item: tuple[RunPaths, Path, Mapping[str, float | str], Array | None]) -> None:
    """Keep the result files in such a folder in the store, so that they can be read again."""
    paths, folder, inputs, wanted_coordinates = item
    call.keep_results(paths, folder, inputs, wanted_coordinates)


def account_for_results(call: Any, paths: RunPaths) -> list[Account]:
    """Return how each of the kept result files of a program's run is read."""
    with collecting_accounts() as accounts:
        call.read_again(paths)
    return accounts


@dataclass(frozen=True)
class Setting:
    """One call of the simulator, and where its outputs go in the vector of all measured values."""

    controls: Mapping[str, float | str]
    coordinates: Array | None
    """The values of the coordinate that the curves must reach, shape (points,)."""
    readings: list[tuple[Callable[[Mapping[str, Array]], Array], Array]]
    """Pairs of a function that takes some values from a run's outputs, and those values' positions in the vector."""

    def read(self, run: Mapping[str, Array], into: Array) -> None:
        """Write what the run gives for this setting's measurements into the vector, shape (measured values,)."""
        for observe, positions in self.readings:
            into[positions] = observe(run)


@dataclass(frozen=True)
class Sweep:
    """A job that simulates every experiment at one parameter set, for the price of one exchange between processes."""

    settings: list[Setting]
    size: int
    """The number of measured values."""

    def __call__(self, call: Call, parameters: Mapping[str, float]) -> bytes:
        """Return the simulated counterpart of every measured value, as the bytes of a vector of floats."""
        simulated = np.empty(self.size)
        for setting in self.settings:
            outputs = call({**setting.controls, **parameters}, setting.coordinates)
            setting.read(outputs, simulated)
        return simulated.tobytes()


@dataclass(frozen=True)
class OneOfSweeps:
    """A job whose item is the index of one of some sweeps, and the parameters for that one."""

    sweeps: list[Sweep]

    def __call__(self, call: Call, item: tuple[int, Mapping[str, float]]) -> bytes:
        index, parameters = item
        return self.sweeps[index](call, parameters)


def check_arguments(call: Call, item: tuple[list[str], frozenset[str]]) -> bool:
    """Check that the function's arguments suit the campaign, and return whether it takes the coordinate.

    `item` holds the names of the campaign's parameters and controls, and those of the observations' columns. A mismatch
    raises `RunFailure`, whose message is to follow the function's name.
    """
    input_names, observed_columns = item
    if call.signature is None:
        return call.takes_coordinate

    arguments = call.signature.parameters.values()
    offered_names = {*input_names, *call.simulator.frame.names}
    if call.simulator.is_stochastic:
        offered_names.add(SEED_NAME)
    _require_inputs_accepted(arguments, input_names, offered_names)

    for argument in arguments:
        is_offered = argument.name in offered_names
        if _is_required(argument) and argument.name == SEED_NAME and not is_offered:
            raise RunFailure(f"needs '{SEED_NAME}', which the campaign does not give. {DECLARING_ADVICE}")
        if _is_required(argument) and not (is_offered and _is_keyword(argument)):
            raise RunFailure(
                f"needs '{argument.name}', which the campaign does not give by keyword. Add it to the "
                "`parameters` or the `controls`, or name it as the observations' `coordinate`."
            )
        if argument.name in observed_columns and not is_offered and argument.name not in call.simulator.outputs:
            raise RunFailure(
                f"would keep its default for '{argument.name}', though the observations have such a column. List it "
                "among the `controls`, or hold it fixed among the `parameters`."
            )
    return call.takes_coordinate


def _require_inputs_accepted(
    arguments: Collection[inspect.Parameter], input_names: list[str], offered_names: Collection[str]
) -> None:
    """Raise `RunFailure` unless the function takes each input by keyword. `offered_names` adds the coordinate."""
    if any(argument.kind is inspect.Parameter.VAR_KEYWORD for argument in arguments):
        return
    keywords = [argument.name for argument in arguments if _is_keyword(argument)]
    for name in input_names:
        if name not in keywords:
            unused = [keyword for keyword in keywords if keyword not in offered_names]
            raise RunFailure(f"has no argument '{name}'. {suggest(name, unused)} Make the two names match.")


def _is_keyword(argument: inspect.Parameter) -> bool:
    return argument.kind in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY)


def _is_required(argument: inspect.Parameter) -> bool:
    is_variadic = argument.kind in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL)
    return not is_variadic and argument.default is argument.empty
