"""The data of a model: the experiments, and each output with its measurements."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from calibrant.arrays import Array
from calibrant.model.data.identified import Coefficients
from calibrant.model.data.measurements import Case, Control, Experiment, Measured, Output, case_of, grids_of, selection

if TYPE_CHECKING:
    from calibrant.model.misfit.allowance import Allowance


@dataclass(frozen=True)
class Data:
    """What was measured, and under which conditions."""

    outputs: tuple[Output, ...]
    """All of them, measured or only predicted."""
    experiments: tuple[Experiment, ...]
    controls: tuple[Control, ...] = ()
    coordinate: str | None = None
    """The name of what curves run along, such as time."""
    identified: Coefficients | None = None
    """The one output that stands in for all those whose errors were identified from reference measurements."""
    allowance: "Allowance | None" = field(default=None, compare=False)
    """What has been added to the stated errors, because the residuals reject them."""

    @property
    def observed(self) -> list[tuple[Output, Measured]]:
        """Each of the user's outputs that has measurements, with those."""
        return [(output, output.measured) for output in self.outputs if output.measured is not None]

    @property
    def measured(self) -> list[tuple[Output, Measured]]:
        """The outputs that the likelihood compares, with their measurements.

        These are the `observed` outputs, except that `identified` comes last in place of those that it stands in for.
        """
        stand_in = self.identified
        if stand_in is None or stand_in.measured is None:
            return self.observed
        replaced = [part.name for part in stand_in.parts]
        kept = [(output, measured) for output, measured in self.observed if output.name not in replaced]
        return [*kept, (stand_in, stand_in.measured)]

    @property
    def has_discrepancy(self) -> bool:
        return any(output.discrepancy for output in self.outputs)

    @property
    def models_misfit(self) -> bool:
        """Whether the real system may differ from the simulator, by a declared discrepancy or by an allowance."""
        return self.has_discrepancy or self.allowance is not None

    def require_possible(self, run: Mapping[str, Array]) -> None:
        """Raise `RunFailure` if an output of a run cannot be the mean or the probability of its counts."""
        for output, _ in self.observed:
            if output.name in run:
                output.require_possible(run[output.name])

    def compared(self, simulated: Mapping[str, Array]) -> dict[str, Array]:
        """Convert simulated values of the `observed` outputs to those of the `measured`, for the likelihood.

        Both hold an array (rows, measured values) for each output's name. Only an identified error changes any.
        """
        compared = {}
        for output, _ in self.measured:
            if self.identified is not None and output is self.identified:
                compared[output.name] = self.identified.project(simulated)
            else:
                compared[output.name] = simulated[output.name]
        return compared

    @cached_property
    def grids(self) -> dict[Case, Array | None]:
        """The coordinates that a stored run must reach, by its text controls: those of all experiments with these."""
        return grids_of(self.experiments)

    def grid_at(self, controls: Mapping[str, Any]) -> Array | None:
        """Return the grid of the experiments with the text among some controls; or if none has that, the first grid."""
        return self.grids.get(case_of(controls), next(iter(self.grids.values())))

    def common_value(self, control: str) -> float | str | None:
        """Return a control's value if it is the same in all the experiments."""
        values = {experiment.controls[control] for experiment in self.experiments}
        return values.pop() if len(values) == 1 else None

    @property
    def numeric_controls(self) -> list[str]:
        return [control.name for control in self.controls if not control.is_text]

    def coordinates_for(self, index: int) -> Array | None:
        """Return the coordinates that a run for one experiment alone is given.

        They are the experiment's own. If it has none, they are those of the experiments with the same text controls.
        """
        experiment = self.experiments[index]
        if experiment.coordinates is not None:
            return experiment.coordinates
        return self.grids[case_of(experiment.controls)]

    def without(self, experiment: int | Sequence[int]) -> "Data":
        """Return the data without the measurements of one experiment, or of several.

        The experiment stays in the list, so that the others keep their numbers. Outputs with identified errors stay
        whole, and the experiment is taken out of the coefficients that stand in for them. Of an allowance, only
        the normal errors remain.
        """
        identified = self.identified
        kept_whole = []
        if identified is not None:
            kept_whole = [output.name for output in identified.parts]
            identified = replace(identified, measured=_measured_without(identified.measured, experiment))

        outputs = []
        for output in self.outputs:
            if output.name in kept_whole:
                outputs.append(output)
            else:
                outputs.append(replace(output, measured=_measured_without(output.measured, experiment)))
        return replace(self, outputs=tuple(outputs), identified=identified, allowance=None)


def compared_without(
    data: Data, experiment: int | None, simulated: Mapping[str, Array]
) -> tuple[Data, dict[str, Array]]:
    """Return the data without an experiment, or whole for None, and each of their `measured` outputs.

    `simulated` holds every observed output at all its measured values, that experiment's too.
    """
    compared = data.compared(simulated)
    experiment_of_value = {output.name: measured.experiment for output, measured in data.measured}
    remaining = data if experiment is None else data.without(experiment)

    kept = {}
    for output, _ in remaining.measured:
        kept[output.name] = compared[output.name][:, experiment_of_value[output.name] != experiment]
    return remaining, kept


def _measured_without(measured: Measured | None, experiment: int | Sequence[int]) -> Measured | None:
    """Return an output's measurements without those of some experiments, or None if none are left."""
    if measured is None:
        return None
    kept = np.flatnonzero(~np.isin(measured.experiment, experiment))
    if not kept.size:
        return None
    return replace(selection(measured, kept), enlarged=measured.enlarged and measured.enlarged.of_experiments(kept))
