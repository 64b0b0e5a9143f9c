"""Reference measurements, made at known parameters, from which an error model is identified.

They serve the outputs with `noise = "identified"`. One experiment's values of all those outputs, end to end, are its
*curve*. See `docs/error-model.md`. A *point* is one of the values along that curve.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calibrant import spelling
from calibrant.arrays import Array
from calibrant.config.keys.files import FileKeys
from calibrant.config.keys.measurements import ControlKeys, ReferenceKeys
from calibrant.config.keys.schema import CampaignKeys
from calibrant.config.measurements.reading import Observations, read_observations
from calibrant.config.source import Source
from calibrant.errors import suggest
from calibrant.model.data.measurements import Experiment, Output, case_of, coordinate_or_zeros
from calibrant.simulators.simulator import digests_of_named_files

# A covariance is estimated from the reference's curves. This many give two components by default.
_FEWEST_CURVES = 8
# That covariance has a row for each point of a curve, and its eigenvectors cost the cube of the number of points.
_MOST_POINTS = 4000
# Coordinates count as the same within this relative distance, which forgives rounding in a file.
_SAME_COORDINATE = 1e-6


@dataclass(frozen=True)
class Reference:
    """The measurements under a campaign's [reference]."""

    parameters: Mapping[str, float]
    """The value that every parameter had when they were made."""
    experiments: tuple[Experiment, ...]
    outputs: tuple[Output, ...]
    """Those whose noise is identified, with the reference's measurements."""
    components: int
    """The number of eigenvectors of the errors' covariance that the error model keeps."""
    case_files: Mapping[str, str]
    """The digests of the files that its text controls name."""

    @classmethod
    def read(cls, keys: CampaignKeys, source: Source, of_campaign: Observations) -> "Reference | None":
        """Read a campaign's reference, or return None if it neither has nor needs one.

        `of_campaign` are the campaign's own measurements, which the reference must match.
        """
        names = [name for name, output in keys.outputs.items() if output.noise and output.noise.identified]
        if keys.reference is None:
            if names:
                raise source.error(
                    ["outputs", names[0], "noise"],
                    f"add {spelling.section('reference')}, with `file` and `parameters`.",
                )
            return None
        if not names:
            raise source.error(["reference"], 'no output uses it. Give some noise = "identified".')

        parameters = _known_parameters(keys, keys.reference, source)
        identified = [output for output in of_campaign.outputs if output.name in names]
        observations = _read_measurements(keys, keys.reference, source, identified, of_campaign)
        curves = len(observations.experiments)

        points = 0
        reference_outputs = []
        for output, reference_output in zip(identified, observations.outputs, strict=True):
            grids = _grids(output, len(of_campaign.experiments)) + _grids(reference_output, curves)
            _require_same_grids(grids, output.name, source)
            points += len(grids[0])
            # One simulator serves both, so the campaign's measurements decide what it must return.
            reference_outputs.append(replace(reference_output, shape=output.shape))

        if curves < _FEWEST_CURVES or points > _MOST_POINTS:
            mend = f"Give {_FEWEST_CURVES} or more, of at most {_MOST_POINTS}."
            raise source.error(["reference"], f"it has {curves} curves of {points} values. {mend}")
        components = _component_count(keys.reference, curves, points, source)

        texts = {text for experiment in observations.experiments for _, text in case_of(experiment.controls)}
        case_files = digests_of_named_files(source.folder, texts)
        return cls(parameters, observations.experiments, tuple(reference_outputs), components, case_files)


def _known_parameters(keys: CampaignKeys, reference_keys: ReferenceKeys, source: Source) -> dict[str, float]:
    """Return every parameter's value in the reference. One that the campaign holds fixed has that value by default."""
    for name in reference_keys.parameters:
        if name not in keys.parameters:
            message = f"no such parameter. {suggest(name, keys.parameters)}"
            raise source.error(["reference", "parameters", name], message)

    values = {}
    missing = []
    for name, parameter in keys.parameters.items():
        value = reference_keys.parameters.get(name, parameter.value)
        if value is None:
            missing.append(name)
        else:
            values[name] = float(value)

    if missing:
        raise source.error(["reference", "parameters"], f"give the value that {', '.join(missing)} had then.")
    return values


def _read_measurements(
    keys: CampaignKeys, reference_keys: ReferenceKeys, source: Source, identified: Sequence[Output], like: Observations
) -> Observations:
    """Read the reference's files as if they were the campaign's observations, for the `identified` outputs alone."""
    has_file = reference_keys.file is not None
    has_experiments = bool(reference_keys.experiments)
    if has_file == has_experiments:
        raise source.error(["reference"], "give either `file` here, or a list of [[reference.experiments]].")

    file_keys = reference_keys.over(keys.observations.for_another_file())
    of_file = {key: getattr(file_keys, key) for key in FileKeys.model_fields}
    changes = {
        "observations": keys.observations.model_copy(update={"file": reference_keys.file, **of_file}),
        "experiments": reference_keys.experiments,
        "outputs": {output.name: keys.outputs[output.name] for output in identified},
        # Without their ranges, which the reference's experiments need not lie in.
        "controls": {name: ControlKeys(text=control.text) for name, control in keys.controls.items()},
    }
    return read_observations(keys.model_copy(update=changes), source, like=like)


def _grids(output: Output, experiment_count: int) -> list[Array]:
    """Return the sorted coordinates of an output's measured values in each experiment."""
    measured = output.measured
    assert measured is not None
    coordinate = coordinate_or_zeros(measured)
    return [np.sort(coordinate[measured.experiment == index]) for index in range(experiment_count)]


def _require_same_grids(grids: Sequence[Array], output_name: str, source: Source) -> None:
    """Raise `InputError` unless an output was measured at the same coordinates in all experiments."""
    first = grids[0]
    for grid in grids:
        if len(grid) != len(first) or not np.allclose(grid, first, rtol=_SAME_COORDINATE, atol=0):
            raise source.error(
                ["outputs", output_name, "noise"],
                "an identified error needs a value at the same coordinates in every experiment, those of "
                f"{spelling.section('reference')} too. Resample the curves, and drop the experiments that lack values.",
            )


def _component_count(reference_keys: ReferenceKeys, curves: int, points: int, source: Source) -> int:
    """Return how many components the error model keeps: by default a quarter of the curves, and at most the points."""
    wanted = reference_keys.components or curves // 4
    components = min(wanted, points)

    # Nearer to the number of curves, the inverse of an estimated covariance explodes.
    most = (curves - 2) // 2
    if components > most:
        raise source.error(["reference", "components"], f"{curves} experiments support at most {most}.")
    return components
