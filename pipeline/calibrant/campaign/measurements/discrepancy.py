"""Turning an output's `discrepancy` keys into its Gaussian process, and the hyperparameters to estimate for it.

A discrepancy is the simulator's own error. It varies along *axes*: the coordinate, and controls that are numbers. The
class `Axis` is something else: one estimated quantity with its prior, here a scale or a length.
"""

from collections.abc import Sequence
from dataclasses import replace

from calibrant.campaign.keys.measurements import UNNAMED_AXIS, DiscrepancyKeys
from calibrant.campaign.keys.priors import ScaleKeys
from calibrant.campaign.keys.schema import CampaignKeys
from calibrant.campaign.keys.source import Source
from calibrant.campaign.measurements.reading import Observations
from calibrant.errors import suggest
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
        if discrepancy_keys is None:
            outputs.append(output)
            continue

        is_curve = output.measured is not None and output.measured.coordinate is not None
        coordinate = keys.observations.curve_coordinate if is_curve else None
        lengths = _lengths_by_axis(output.name, discrepancy_keys, coordinate, observations, source)
        discrepancy, estimated = _build(output.name, discrepancy_keys, lengths)
        outputs.append(replace(output, discrepancy=discrepancy))
        hyperparameters += estimated
    return tuple(outputs), hyperparameters


def _lengths_by_axis(
    output_name: str,
    discrepancy_keys: DiscrepancyKeys,
    coordinate: str | None,
    observations: Observations,
    source: Source,
) -> dict[str, ScaleKeys]:
    """Return the keys of each length under the name of its axis. Raises `InputError` if the axes do not suit.

    `coordinate` is None for a scalar output. A length that names no axis is for the coordinate of a curve, or for the
    one numeric control that varies.
    """
    place = ["outputs", output_name, "discrepancy"]
    lengths = discrepancy_keys.length
    numeric_controls = [control.name for control in observations.controls if not control.is_text]
    if coordinate:
        allowed_axes = [coordinate, *numeric_controls]
        default_axes = [coordinate]
    else:
        allowed_axes = numeric_controls
        default_axes = [name for name in numeric_controls if _varies(name, observations)]

    named_axes = [axis for axis in lengths if axis != UNNAMED_AXIS]
    _require_known_axes(named_axes, allowed_axes, [*place, "length"], source)
    _require_known_axes(discrepancy_keys.proportional_to, allowed_axes, [*place, "proportional_to"], source)

    if UNNAMED_AXIS in lengths:
        if not default_axes:
            raise source.error([*place, "length"], "nothing varies. Remove it.")
        if len(default_axes) > 1:
            example = ", ".join(f"{axis} = {{ ... }}" for axis in default_axes)
            raise source.error([*place, "length"], f"give one for each axis: {{ {example} }}.")
        return {default_axes[0]: lengths[UNNAMED_AXIS]}

    lacks_any_length = bool(default_axes) and not lengths
    lacks_length_along_curve = bool(coordinate) and coordinate not in lengths
    if lacks_any_length or lacks_length_along_curve:
        raise source.error(place, f"add `length`, the distance along {default_axes[0]} over which it changes.")
    return lengths


def _varies(control: str, observations: Observations) -> bool:
    """Return whether a control differs between experiments."""
    return len({experiment.controls[control] for experiment in observations.experiments}) > 1


def _require_known_axes(axes: Sequence[str], allowed: Sequence[str], key: list[str], source: Source) -> None:
    """Raise `InputError`, at this `key` of the campaign file, if one of `axes` is not `allowed`."""
    for axis in axes:
        if axis not in allowed:
            message = f"'{axis}' is neither a numeric control nor its coordinate. {suggest(axis, allowed)}"
            raise source.error(key, message)


def _build(
    output_name: str, discrepancy_keys: DiscrepancyKeys, length_keys: dict[str, ScaleKeys]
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

    lengths = {}
    for axis, scale_keys in length_keys.items():
        suffix = f"_{axis}" if len(length_keys) > 1 else ""
        lengths[axis] = value_or_name(scale_keys, f"discrepancy_length_{output_name}{suffix}")

    discrepancy = Discrepancy(discrepancy_keys.kernel, scale, lengths, tuple(discrepancy_keys.proportional_to))
    return discrepancy, estimated
