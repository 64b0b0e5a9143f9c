"""Reference measurements, made at known parameters, from which an error model is identified."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.keys.measurements import ControlKeys
from calibrant.campaign.keys.schema import CampaignKeys
from calibrant.campaign.keys.source import Source
from calibrant.campaign.measurements.observations import Experiment, Measured, Output, case_of
from calibrant.campaign.measurements.reading import read_observations
from calibrant.errors import suggest
from calibrant.simulators.simulator import named_files

FEWEST, MOST_POINTS = 8, 4000


@dataclass(frozen=True)
class Reference:
    parameters: Mapping[str, float]
    experiments: tuple[Experiment, ...]
    outputs: tuple[Output, ...]
    """Those whose noise is identified, with the reference's measurements."""
    components: int
    case_files: Mapping[str, str]

    @classmethod
    def read(cls, keys: CampaignKeys, source: Source, outputs: Sequence[Output], count: int) -> "Reference | None":
        """`count` is that of the campaign's own experiments."""
        own = {name: one for name, one in keys.outputs.items() if one.noise and one.noise.identified}
        if (spec := keys.reference) is None or not own:
            if own:
                raise source.error(
                    ["outputs", next(iter(own)), "noise"], "add [reference], with `file` and `parameters`."
                )
            if spec:
                raise source.error(["reference"], 'no output uses it. Give some noise = "identified".')
            return None
        for name in spec.parameters.keys() - keys.parameters.keys():
            raise source.error(
                ["reference", "parameters", name], f"no such parameter. {suggest(name, keys.parameters)}"
            )
        values = {name: spec.parameters.get(name, one.value) for name, one in keys.parameters.items()}
        if missing := [name for name, value in values.items() if value is None]:
            raise source.error(["reference", "parameters"], f"give the value that {', '.join(missing)} had then.")
        if (spec.file is None) == (not spec.experiments):
            raise source.error(["reference"], "give either `file` here, or a list of [[reference.experiments]].")
        outputs = [output for output in outputs if output.name in own]
        changes = {
            "observations": keys.observations.model_copy(update={"file": spec.file}),
            "experiments": spec.experiments,
            "outputs": own,
            "controls": {name: ControlKeys(text=one.text) for name, one in keys.controls.items()},
        }
        like = {output.name: output.spectrum for output in outputs}
        _, experiments, theirs, _ = read_observations(keys.model_copy(update=changes), source, like)
        size = sum(_require_alike(source, *pair, count, len(experiments)) for pair in zip(outputs, theirs, strict=True))
        if len(experiments) < FEWEST or size > MOST_POINTS:
            raise source.error(
                ["reference"],
                f"it has {len(experiments)} curves of {size} values. Give {FEWEST} or more, of at most {MOST_POINTS}.",
            )
        # Nearer to the number of curves, the inverse of an estimated covariance explodes.
        if (components := min(spec.components or len(experiments) // 4, size)) > (most := (len(experiments) - 2) // 2):
            raise source.error(["reference", "components"], f"{len(experiments)} experiments support at most {most}.")
        texts = {text for one in experiments for _, text in case_of(one.controls)}
        known = {name: float(value) for name, value in values.items() if value is not None}
        reference = cls(known, experiments, theirs, components, named_files(source.path.parent, texts))
        return replace(
            reference, outputs=tuple(replace(one, shape=o.shape) for one, o in zip(theirs, outputs, strict=True))
        )


def by_experiment(measured: Measured, count: int) -> Array:
    """The positions of an output's values: (experiments, points), each experiment's in the coordinate's order."""
    along = np.zeros(len(measured.values)) if measured.coordinate is None else measured.coordinate
    return np.lexsort((along, measured.experiment)).reshape(count, -1)


def _require_alike(source: Source, output: Output, theirs: Output, *counts: int) -> int:
    """Returns the points of one curve."""
    grids = []
    for measured, count in zip((output.measured, theirs.measured), counts, strict=True):
        assert measured is not None
        along = np.zeros(len(measured.values)) if measured.coordinate is None else measured.coordinate
        grids += [np.sort(along[measured.experiment == index]) for index in range(count)]
    if any(len(grid) != len(grids[0]) or not np.allclose(grid, grids[0], rtol=1e-6, atol=0) for grid in grids):
        raise source.error(
            ["outputs", output.name, "noise"],
            "an identified error needs a value at the same coordinates in every experiment, those of [reference] too. "
            "Resample the curves, and drop the experiments that lack values.",
        )
    return len(grids[0])
