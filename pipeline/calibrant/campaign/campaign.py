"""A campaign, read and checked.

A *setting* is one value for every control. A *case* is a group of experiments that share emulators, usually by having
the same text controls. An *axis* of the space is one estimated quantity.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.keys.schema import CampaignKeys
from calibrant.campaign.keys.source import Source
from calibrant.campaign.measurements.error_model import Coefficients
from calibrant.campaign.measurements.observations import (
    Case,
    Control,
    Experiment,
    Measured,
    Output,
    case_of,
    cases_of,
    grids_of,
)
from calibrant.campaign.measurements.reference import Reference
from calibrant.campaign.method import Method
from calibrant.campaign.priors.joint.earlier import Earlier
from calibrant.campaign.priors.samples import Samples
from calibrant.campaign.priors.space import Space
from calibrant.campaign.run_table import RunTable
from calibrant.campaign.specimens.table import Specimens
from calibrant.hashing import digest
from calibrant.simulators.coordinates.frame import Frame
from calibrant.simulators.external.program import Program
from calibrant.simulators.python import PythonSimulator
from calibrant.simulators.simulator import Inputs, Simulator
from calibrant.tables.dates import days_from
from calibrant.tables.sheets import file_of
from calibrant.tables.table import Table
from calibrant.tables.units import StatedUnit

# The effective sample size that chains reach by default, and that for posteriors which are harder to summarise.
_USUAL_ESS = 1000
_LARGER_ESS = 4000
# A discrepancy on fewer measured values than this gets the larger size.
_FEW_VALUES = 30


@dataclass(frozen=True)
class Campaign:
    """A campaign file with all that it names, as `calibrant.load` returns it.

    `name`, `path` and `store_path` are public; the rest is internal.
    """

    source: Source
    """The file's path and text, for errors that point into it."""
    keys: CampaignKeys
    """What the file says."""
    method: Method
    """What the chosen method supports and needs."""
    simulator: Simulator
    space: Space
    """The joint prior of all that is estimated."""
    controls: tuple[Control, ...]
    experiments: tuple[Experiment, ...]
    outputs: tuple[Output, ...]
    """All of them, measured or only predicted."""
    cheap_model: PythonSimulator | None
    """The function that `mean` under [method] names: a quick approximation of the simulator."""
    columns: frozenset[str]
    """The names of the columns in the observations' tables, used or not."""
    table: RunTable | None
    """Where the runs lie that were made elsewhere."""
    reference: Reference | None
    """The measurements at known parameters from which an error model is identified."""
    samples: tuple[Samples, ...]
    """The draws that upstream parameters have in place of a prior."""
    earlier: tuple[Earlier, ...] = ()
    """The sources of the draws that other parameters have as their prior."""
    specimens: Specimens | None = None
    """The parameters that have `per`, if any does."""
    units: Mapping[str, StatedUnit] = field(default_factory=dict)
    """Those that the campaign file or the measurements state, by the names of inputs, outputs and coordinates."""
    loop: str | None = None
    """A sentence on where the measurements' coordinate turns back like a loop, if the campaign does not say why."""
    notices: tuple[str, ...] = ()
    """Sentences on what the user might not expect of how the measurements were read."""
    identified: Coefficients | None = None
    """Once the reference has been run: the one output that stands in for those with `noise = "identified"`."""
    slots: int = 1
    """How many runs at a time the default sizes of the first design and of a round are to allow for."""

    @property
    def path(self) -> Path:
        """The campaign file."""
        return self.source.path

    @property
    def store_path(self) -> Path:
        """The Zarr store beside the campaign file, which holds its runs and results."""
        return self.path.with_suffix(".zarr")

    @property
    def name(self) -> str:
        """The key `name`; or else the file's stem, or its folder's name if it is `campaign.toml`."""
        if self.keys.name:
            return self.keys.name
        return self.path.parent.name if self.path.stem == "campaign" else self.path.stem

    def __fspath__(self) -> str:
        return str(self.path)

    @property
    def files(self) -> list[Path]:
        """The campaign file, and the data and the simulator's files that it names, as far as they exist."""
        keys = self.keys
        names = [keys.observations.file]
        names += [entry.file for entry in keys.experiments]
        names += [output.noise.covariance for output in keys.outputs.values() if output.noise]
        names += [str(self.path), *self.simulator.code, *self.simulator.case_files]
        if keys.reference:
            names.append(keys.reference.file)
            names += [entry.file for entry in keys.reference.experiments]
        names += [parameter.samples for parameter in keys.parameters.values()]
        if keys.simulator.table:
            names.append(keys.simulator.table.inputs)
            if keys.simulator.table.outputs:
                names.append(keys.simulator.table.outputs.file)

        paths = [file_of(self.source.folder / name) for name in names if name]
        return [path for path in paths if path.exists()]

    @property
    def stochastic(self) -> str | None:
        """What the scatter between the simulator's runs means: "numerical", "physical", or None if it has none."""
        return self.keys.simulator.stochastic

    @property
    def coordinate(self) -> str | None:
        """The name of what curves run along, such as time. None if the campaign file names none."""
        return self.keys.observations.curve_coordinate

    @property
    def frame(self) -> Frame:
        """How the user's dates, or the points of a field or a path, become that coordinate."""
        return self.simulator.frame

    def numbers_in(self, table: Table, name: str) -> Array:
        """Return another table's column of an input or a coordinate, in the campaign's unit and with dates as days."""
        if name == self.frame.dated and self.frame.origin and table.holds_moments(name):
            return days_from(self.frame.origin, table.moments(name))
        return table.in_unit(name, table.numbers(name), self.units.get(name))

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
    def cases(self) -> dict[Case, list[int]]:
        """The indices of the experiments in each case. A case, as `case` gives it, has its own emulators."""
        return cases_of(self.experiments, self.case)

    def case(self, inputs: Inputs) -> Case:
        """Return the controls among some inputs that select an emulator, as sorted pairs of a name and a value.

        Those are the text controls; or all controls, if the method emulates each setting of them by itself.

        The function `case_of` differs in always giving the text controls alone, which is how `grids` is keyed.
        """
        if self.method.emulates_each_setting:
            return tuple(sorted((control.name, inputs[control.name]) for control in self.controls))
        return case_of(inputs)

    @property
    def sampled_names(self) -> list[str]:
        """The names of all that its chains hold: the axes of its space, and any populations and specimens."""
        return self.specimens.names if self.specimens else self.space.names

    def with_role(self, role: str | None) -> list[str]:
        """Return the names of the estimated parameters that have this `role`, which may be None, and no `per`."""
        keys = self.keys.parameters
        return [name for name in self.space.parameters if keys[name].role == role and keys[name].per is None]

    @cached_property
    def grids(self) -> dict[Case, Array | None]:
        """The coordinates that a stored run must reach, by its text controls: those of all experiments with these."""
        return grids_of(self.experiments)

    def coordinates_for(self, index: int) -> Array | None:
        """Return the coordinates that a run for one experiment alone is given.

        They are the experiment's own. If it has none, they are those of the experiments with the same text controls.
        """
        experiment = self.experiments[index]
        if experiment.coordinates is not None:
            return experiment.coordinates
        return self.grids[case_of(experiment.controls)]

    def as_run(self, inputs: Inputs) -> Inputs:
        """Return some or all of a run's inputs as the simulator sees them, after any rounding by its templates."""
        if not isinstance(self.simulator, Program):
            return inputs
        rounded = self.simulator.as_run({**self._typical_inputs, **inputs})
        return {name: rounded[name] for name in inputs}

    @cached_property
    def _typical_inputs(self) -> Inputs:
        """A whole set of inputs, to fill templates with: the priors' medians, and the first experiment's controls."""
        medians = np.array([axis.prior.quantile(np.array(0.5)) for axis in self.space.axes])
        return {**self.space.inputs(medians), **self.experiments[0].controls}

    def identity(self, takes_coordinate: bool) -> dict[str, object]:
        """Return what the simulator's runs depend on beside their inputs: its files, and any coordinates it takes."""
        coordinates = {}
        if takes_coordinate:
            coordinates = {digest(case): digest(grid) for case, grid in self.grids.items()}
        return {**self.simulator.identity, "coordinates": coordinates}

    @property
    def wanted_ess(self) -> int:
        """The effective sample size that the chains must reach."""
        if "ess" in self.keys.sampler.model_fields_set:
            return self.keys.sampler.ess
        return self._default_ess

    @property
    def _default_ess(self) -> int:
        """The effective sample size to reach where the campaign file gives none.

        Two kinds of campaign need more than the rest: a discrepancy that few measurements pin down has heavy tails,
        and a method that reweights the chains' draws loses some.
        """
        has_loose_discrepancy = any(
            output.discrepancy and len(measured.values) < _FEW_VALUES for output, measured in self.observed
        )
        is_reweighted = self.method.reweights_draws is not None and self.method.reweights_draws(self.keys)
        return _LARGER_ESS if has_loose_discrepancy or is_reweighted else _USUAL_ESS

    @cached_property
    def digest(self) -> str:
        """A hash that changes whenever the answer might: not with comments, units, timeouts or the folder's place."""
        settings = self.keys.model_dump(include={"seed", "method", "sampler"}, exclude_defaults=True)
        if self.wanted_ess != self._default_ess:
            # The dump leaves out the key's usual default, even where this campaign's default is another.
            settings.setdefault("sampler", {})["ess"] = self.wanted_ess

        # Like keys at their default, these count only where they are used. So a new one changes no other digest.
        roles = {name: parameter.role for name, parameter in self.keys.parameters.items() if parameter.role}
        optional: dict[str, object] = {
            "table": self.table,
            "reference": self.reference,
            "samples": self.samples,
            "roles": roles,
        }
        optional["stochastic"] = self.stochastic
        optional["earlier"] = self.earlier
        optional["specimens"] = self.specimens
        settings |= {name: part for name, part in optional.items() if part}

        cheap_model = self.cheap_model.identity if self.cheap_model else None
        code = (self.simulator.fingerprint, cheap_model)
        return digest(settings, code, self.space, self.controls, self.experiments, self.outputs)
