"""From an output's `discrepancy` keys to its Gaussian process, and the quantities that this adds to the estimate."""

from collections.abc import Sequence
from dataclasses import replace

from calibrant.campaign.keys.measurements import DiscrepancyKeys
from calibrant.campaign.keys.priors import ScaleKeys
from calibrant.campaign.keys.schema import CampaignKeys
from calibrant.campaign.keys.source import Source
from calibrant.campaign.measurements.observations import Control, Discrepancy, Experiment, Output
from calibrant.campaign.priors.space import Axis
from calibrant.errors import suggest


def with_discrepancies(
    keys: CampaignKeys,
    source: Source,
    controls: Sequence[Control],
    experiments: Sequence[Experiment],
    outputs: Sequence[Output],
) -> tuple[tuple[Output, ...], list[Axis]]:
    axes: list[Axis] = []

    def quantity(spec: ScaleKeys, name: str) -> str | float:
        if spec.value is None:
            axes.append(Axis(name, spec.build(), is_noise=True))
        return name if spec.value is None else spec.value

    def build(output: Output, spec: DiscrepancyKeys) -> Discrepancy:
        place, coordinate = ["outputs", output.name, "discrepancy"], keys.observations.coordinate
        numeric = [control.name for control in controls if not control.is_text]
        along = [coordinate] if coordinate and output.measured and output.measured.coordinate is not None else []
        varying = along or [name for name in numeric if len({one.controls[name] for one in experiments}) > 1]
        for key, names in (("length", filter(None, spec.length)), ("proportional_to", spec.proportional_to)):
            for name in (name for name in names if name not in along + numeric):
                message = f"'{name}' is neither a numeric control nor its coordinate. {suggest(name, along + numeric)}"
                raise source.error([*place, key], message)
        if "" in spec.length and len(varying) != 1:
            listed = ", ".join(f"{name} = {{ ... }}" for name in varying)
            raise source.error(
                [*place, "length"],
                f"give one for each axis: {{ {listed} }}." if varying else "nothing varies. Remove it.",
            )
        if (not spec.length and varying) or (along and not {"", along[0]} & set(spec.length)):
            raise source.error(place, f"add `length`, the distance along {varying[0]} over which it changes.")
        scale, name = quantity(spec.scale, f"discrepancy_scale_{output.name}"), f"discrepancy_length_{output.name}"
        given = {varying[0]: spec.length[""]} if "" in spec.length else spec.length
        lengths = {
            axis: quantity(one, f"{name}_{axis}" if given.keys() - {axis} else name) for axis, one in given.items()
        }
        return Discrepancy(spec.kernel, scale, lengths, tuple(spec.proportional_to))

    built = [
        replace(one, discrepancy=build(one, spec)) if (spec := keys.outputs[one.name].discrepancy) else one
        for one in outputs
    ]
    return tuple(built), axes
