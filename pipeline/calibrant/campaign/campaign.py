"""A campaign, read and checked."""

from collections.abc import Mapping
from dataclasses import dataclass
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
from calibrant.campaign.priors.space import Space
from calibrant.campaign.priors.upstream import Samples
from calibrant.campaign.run_table import RunTable
from calibrant.hashing import digest
from calibrant.simulators.external.program import Program
from calibrant.simulators.python import PythonSimulator
from calibrant.simulators.simulator import Inputs, Simulator
from calibrant.tables.sheets import file_of


@dataclass(frozen=True)
class Campaign:
    """What `calibrant.load` returns. `name`, `path` and `store_path` are public; the rest is internal."""

    source: Source
    keys: CampaignKeys
    method: Method
    simulator: Simulator
    space: Space
    controls: tuple[Control, ...]
    experiments: tuple[Experiment, ...]
    outputs: tuple[Output, ...]
    cheap_model: PythonSimulator | None
    columns: frozenset[str]
    """Of the observations' tables, used or not."""
    table: RunTable | None
    reference: Reference | None
    samples: tuple[Samples, ...]
    identified: Coefficients | None = None
    """Once the reference has been run: what stands in for the outputs whose error is identified."""

    @property
    def path(self) -> Path:
        return self.source.path

    @property
    def store_path(self) -> Path:
        return self.path.with_suffix(".zarr")

    @property
    def name(self) -> str:
        return self.keys.name or (self.path.parent.name if self.path.stem == "campaign" else self.path.stem)

    def __fspath__(self) -> str:
        return str(self.path)

    @property
    def files(self) -> list[Path]:
        """Everything that the campaign reads."""
        names = [self.keys.observations.file, *(entry.file for entry in self.keys.experiments)]
        names += [output.noise.covariance for output in self.keys.outputs.values() if output.noise]
        names += [self.path.name, *self.simulator.code, *self.simulator.case_files]
        names += [spec.file, *(one.file for one in spec.experiments)] if (spec := self.keys.reference) else []
        names += [one.samples for one in self.keys.parameters.values()]
        names += [table.inputs, table.outputs] if (table := self.keys.simulator.table) else []
        return [path for name in names if name and (path := file_of(self.path.parent / name)).exists()]

    @property
    def coordinate(self) -> str | None:
        return self.keys.observations.coordinate

    @property
    def observed(self) -> list[tuple[Output, Measured]]:
        return [(output, output.measured) for output in self.outputs if output.measured is not None]

    @property
    def measured(self) -> list[tuple[Output, Measured]]:
        """What the likelihood compares: the `observed` outputs, but for those that `identified` stands in for."""
        if (joint := self.identified) is None or joint.measured is None:
            return self.observed
        names = [part.name for part in joint.parts]
        return [*(pair for pair in self.observed if pair[0].name not in names), (joint, joint.measured)]

    def compared(self, simulated: Mapping[str, Array]) -> dict[str, Array]:
        """From the `observed` outputs' simulated values (rows, values) to those of the `measured`."""
        joint = self.identified
        return {
            one.name: joint.project(simulated) if joint and one is joint else simulated[one.name]
            for one, _ in self.measured
        }

    @cached_property
    def cases(self) -> dict[Case, list[int]]:
        return cases_of(self.experiments, self.case)

    def case(self, inputs: Inputs) -> Case:
        """The controls that select an emulator: those of text; or all, if the method emulates each setting."""
        if self.method.emulates_each_setting:
            return tuple(sorted((control.name, inputs[control.name]) for control in self.controls))
        return case_of(inputs)

    def with_role(self, role: str | None) -> list[str]:
        return [name for name in self.space.parameters if self.keys.parameters[name].role == role]

    @cached_property
    def grids(self) -> dict[Case, Array | None]:
        """The coordinates that a stored run must reach: all those of the experiments with its text controls."""
        return grids_of(self.experiments)

    def wanted(self, index: int) -> Array | None:
        """The coordinates that a run for one experiment alone is given."""
        experiment = self.experiments[index]
        return self.grids[case_of(experiment.controls)] if experiment.coordinates is None else experiment.coordinates

    def as_run(self, inputs: Inputs) -> Inputs:
        """Some or all of a run's inputs, after any rounding by the simulator's templates."""
        if not isinstance(self.simulator, Program):
            return inputs
        rounded = self.simulator.as_run({**self._typical, **inputs})
        return {name: rounded[name] for name in inputs}

    @cached_property
    def _typical(self) -> Inputs:
        middle = np.array([axis.prior.quantile(np.array(0.5)) for axis in self.space.axes])
        return {**self.space.inputs(middle), **self.experiments[0].controls}

    def identity(self, takes_coordinate: bool) -> dict[str, object]:
        """What makes the simulator this one: its files, and the coordinates if it is given them."""
        given = {digest(case): digest(grid) for case, grid in self.grids.items() if takes_coordinate}
        return {**self.simulator.identity, "coordinates": given}

    @property
    def wanted_ess(self) -> int:
        """The effective sample size that the chains must reach."""
        if "ess" in self.keys.sampler.model_fields_set:
            return self.keys.sampler.ess
        return self._default_ess

    @property
    def _default_ess(self) -> int:
        """A discrepancy that few measurements pin down has heavy tails, and reweighting loses draws."""
        is_loose = any(output.discrepancy and len(measured.values) < 30 for output, measured in self.observed)
        is_reweighted = self.method.reweights_draws is not None and self.method.reweights_draws(self.keys)
        return 4000 if is_loose or is_reweighted else 1000

    @cached_property
    def digest(self) -> str:
        """Changes whenever the answer might: not with comments, units, timeouts or the folder's place."""
        settings = self.keys.model_dump(include={"seed", "method", "sampler"}, exclude_defaults=True)
        if self.wanted_ess != self._default_ess:
            # The dump leaves out the key's usual default, even where this campaign's default is another.
            settings.setdefault("sampler", {})["ess"] = self.wanted_ess
        code = self.simulator.fingerprint, self.cheap_model and self.cheap_model.identity
        roles = {name: one.role for name, one in self.keys.parameters.items() if one.role}
        settings |= {
            name: part
            for name, part in (
                ("table", self.table),
                ("reference", self.reference),
                ("samples", self.samples),
                ("roles", roles),
            )
            if part
        }
        return digest(settings, code, self.space, self.controls, self.experiments, self.outputs)
