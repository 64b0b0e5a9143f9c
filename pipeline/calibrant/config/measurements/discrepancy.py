"""Turning an output's `discrepancy` keys into its Gaussian process, and the hyperparameters to estimate for it."""

from collections import Counter
from dataclasses import replace

import numpy as np

from calibrant.config.keys.measurements import DiscrepancyKeys
from calibrant.config.keys.noise import UNNAMED_AXIS
from calibrant.config.keys.priors import ScaleKeys
from calibrant.config.keys.schema import CampaignKeys
from calibrant.config.measurements.lengths import require_known_axes, require_length_along_each, require_small_field
from calibrant.config.measurements.reading import Observations
from calibrant.config.source import Source
from calibrant.model.data.measurements import Discrepancy, Output
from calibrant.model.priors.prior import Axis


def with_discrepancies(
    keys: CampaignKeys, source: Source, observations: Observations
) -> tuple[tuple[Output, ...], list[Axis]]:
    """Return all outputs, each with its discrepancy if it has one; and the scales and lengths that are estimated."""
    outputs = []
    hyperparameters = []
    for output in observations.outputs:
        discrepancy_keys = keys.outputs[output.name].discrepancy
        if discrepancy_keys is not None:
            default_axes = _default_axes(output, discrepancy_keys, observations, source)
            discrepancy, estimated = _build(output.name, discrepancy_keys, default_axes)
            output = replace(output, discrepancy=discrepancy)
            _require_few_enough_values(output, observations, source)
            hyperparameters += estimated
        outputs.append(output)
    return tuple(outputs), hyperparameters


def _default_axes(
    output: Output, discrepancy_keys: DiscrepancyKeys, observations: Observations, source: Source
) -> list[str]:
    """Return the axes that a length is for if it names none. Raises `InputError` if the keys' axes do not suit.

    They are the coordinates, or for a scalar the one numeric control that varies.
    """
    assert output.measured is not None
    place = ["outputs", output.name, "discrepancy"]
    lengths = discrepancy_keys.length
    coordinates = [] if output.measured.coordinate is None else list(observations.frame.names)
    controls = [control.name for control in observations.controls if not control.is_text]
    default_axes = coordinates or [name for name in controls if _varies(name, observations)]

    require_known_axes(list(lengths), coordinates + controls, [*place, "length"], source)
    require_known_axes(discrepancy_keys.proportional_to, coordinates + controls, [*place, "proportional_to"], source)
    if default_axes and not lengths:
        raise source.error(place, f"add `length`, the distance along {default_axes[0]} over which it changes.")
    require_length_along_each(coordinates, lengths, observations.units, [*place, "length"], source)

    if UNNAMED_AXIS in lengths and not coordinates:
        if not default_axes:
            raise source.error([*place, "length"], "nothing varies. Remove it.")
        if len(default_axes) > 1:
            example = ", ".join(f"{axis} = {{ ... }}" for axis in default_axes)
            raise source.error([*place, "length"], f"give one for each axis: {{ {example} }}.")
    return default_axes


def _varies(control: str, observations: Observations) -> bool:
    """Return whether a control differs between experiments."""
    return len({experiment.controls[control] for experiment in observations.experiments}) > 1


def _require_few_enough_values(output: Output, observations: Observations, source: Source) -> None:
    """Raise `InputError` if too many values of a field are in experiments whose discrepancies are correlated."""
    assert output.measured is not None and output.discrepancy is not None
    if output.measured.field is None:
        return
    independent = [control.name for control in observations.controls if control.name not in output.discrepancy.lengths]
    counts: Counter[tuple[float | str, ...]] = Counter()
    for experiment, count in zip(observations.experiments, np.bincount(output.measured.experiment), strict=False):
        counts[tuple(experiment.controls[name] for name in independent)] += int(count)
    require_small_field(max(counts.values()), "one discrepancy", ["outputs", output.name, "discrepancy"], source)


def _build(
    output_name: str, discrepancy_keys: DiscrepancyKeys, default_axes: list[str]
) -> tuple[Discrepancy, list[Axis]]:
    """Return an output's discrepancy, and those of its scale and lengths that have a prior and so are estimated."""
    estimated = []

    def value_or_name(scale_keys: ScaleKeys, name: str) -> str | float:
        """Return a fixed quantity's value. Add any other to the `estimated`, and return its name."""
        if scale_keys.value is not None:
            return scale_keys.value
        estimated.append(Axis(name, scale_keys.build(), is_noise=True))
        return name

    scale = value_or_name(discrepancy_keys.scale, f"discrepancy_scale_{output_name}")

    lengths: dict[str, str | float] = {}
    for axis, scale_keys in discrepancy_keys.length.items():
        suffix = f"_{axis}" if len(discrepancy_keys.length) > 1 else ""
        length = value_or_name(scale_keys, f"discrepancy_length_{output_name}{suffix}")
        lengths |= dict.fromkeys(default_axes if axis == UNNAMED_AXIS else [axis], length)

    discrepancy = Discrepancy(discrepancy_keys.kernel, scale, lengths, tuple(discrepancy_keys.proportional_to))
    return discrepancy, estimated
