"""A run that was made elsewhere, and the checks that it passes whatever its file's format."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.observations import Output
from calibrant.errors import InputError
from calibrant.simulators.outputs import RunFailure, on_one_coordinate

Inputs = dict[str, float | str]
Curve = tuple[Array | None, Array]
"""Coordinates, which a scalar has none of, and values with NaN for those that are missing."""


@dataclass(frozen=True)
class Run:
    inputs: Inputs
    values: Mapping[str, Array] = field(default_factory=dict)
    reason: str = ""
    checksum: int | None = None
    """Of its values, where that is known without reading them."""

    @classmethod
    def of(cls, campaign: Campaign, inputs: Inputs, curves: Mapping[str, Curve], place: str) -> "Run":
        """A run with a hole in it has failed. One that is padded at its ends is merely shorter."""
        parts = []
        try:
            for name, (along, values) in curves.items():
                present = np.flatnonzero(np.isfinite(values))
                if not present.size:
                    raise RunFailure(f"it has no value of '{name}'")
                if along is None:
                    if np.ptp(values[present]):
                        raise InputError(
                            f"{place}: '{name}' has several values in one run, but is measured as a scalar."
                        )
                    parts.append({name: np.array(values[present[0]])})
                    continue
                kept = slice(present[0], present[-1] + 1)
                if len(present) < kept.stop - kept.start:
                    raise RunFailure(f"its curve of '{name}' has a hole")
                parts.append({name: values[kept], str(campaign.coordinate): along[kept]})
            return cls(inputs, on_one_coordinate(parts, curves, campaign.coordinate))
        except RunFailure as failure:
            return cls(inputs, reason=f"{failure}\n{place}")


def input_kinds(
    campaign: Campaign, has: Callable[[str], bool], complain: Callable[[str], Exception]
) -> dict[str, bool]:
    """Whether each input that the file has is text. It may lack those that the campaign holds at one value."""
    kinds = dict.fromkeys(campaign.keys.parameters, False) | {one.name: one.is_text for one in campaign.controls}
    for name in kinds:
        if not has(name) and name not in held(campaign):
            raise complain(name)
    return {name: is_text for name, is_text in kinds.items() if has(name)}


def held(campaign: Campaign) -> Inputs:
    settings = {one.name: {e.controls[one.name] for e in campaign.experiments} for one in campaign.controls}
    return {**campaign.space.fixed, **{name: seen.pop() for name, seen in settings.items() if len(seen) == 1}}


def names_of(campaign: Campaign, output: Output) -> list[str]:
    """What an output may be called in the file."""
    return list(dict.fromkeys([output.name, campaign.keys.outputs[output.name].column or output.name]))
