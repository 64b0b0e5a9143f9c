"""What a simulator's process can be asked to do. It imports this, so keep the imports light."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import suggest
from calibrant.simulators.call import Call, Slot
from calibrant.simulators.outputs import RunFailure


def run(call: Call, item: tuple[Mapping[str, float | str], Array | None, Slot | None]) -> dict[str, Array]:
    return call(*item)


def read_again(call: Any, item: tuple[Slot, bool]) -> Any:
    return call.read_again(*item)


@dataclass(frozen=True)
class Setting:
    """One call of the simulator, and where its outputs go in the vector of all measured values."""

    controls: Mapping[str, float | str]
    coordinates: Array | None
    readings: list[tuple[Callable[[Mapping[str, Array]], Array], Array]]

    def read(self, run: Mapping[str, Array], into: Array) -> None:
        for observe, positions in self.readings:
            into[positions] = observe(run)


@dataclass(frozen=True)
class Sweep:
    """Every experiment at one parameter set, for the price of one exchange between processes."""

    settings: list[Setting]
    size: int

    def __call__(self, call: Call, parameters: Mapping[str, float]) -> bytes:
        simulated = np.empty(self.size)
        for setting in self.settings:
            setting.read(call({**setting.controls, **parameters}, setting.coordinates), simulated)
        return simulated.tobytes()


def bind(call: Call, item: tuple[list[str], frozenset[str]]) -> bool:
    """Check that the function takes the names given, and say whether it takes the coordinate."""
    names, columns = item
    if call.signature is None:
        return call.takes_coordinate
    arguments = call.signature.parameters.values()
    named = [a.name for a in arguments if a.kind in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY)]
    given = [*names, call.simulator.coordinate]
    if all(argument.kind is not inspect.Parameter.VAR_KEYWORD for argument in arguments):
        for name in names:
            if name not in named:
                unused = [argument for argument in named if argument not in given]
                raise RunFailure(f"has no argument '{name}'. {suggest(name, unused)} Make the two names match.")
    for argument in arguments:
        is_rest = argument.kind in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL)
        if not is_rest and argument.default is argument.empty and argument.name not in set(named) & set(given):
            raise RunFailure(
                f"needs '{argument.name}', which the campaign does not give by keyword. Add it under "
                "[parameters] or [controls], or name it as `coordinate` under [observations]."
            )
        if argument.name in columns and argument.name not in given and argument.name not in call.simulator.outputs:
            raise RunFailure(
                f"would keep its default for '{argument.name}', though the observations have such a column. List it "
                "under [controls], or hold it fixed under [parameters]."
            )
    return call.takes_coordinate
