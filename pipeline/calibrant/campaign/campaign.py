"""A campaign, read and checked."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.observations import Case, Control, Experiment, Measured, Output, case_of
from calibrant.campaign.schema import CampaignKeys
from calibrant.campaign.settings import Source
from calibrant.campaign.space import Space
from calibrant.hashing import digest
from calibrant.simulators.python import PythonSimulator


@dataclass(frozen=True)
class Campaign:
    """What `calibrant.load` returns. `name`, `path` and `store_path` are public; the rest is internal."""

    source: Source
    keys: CampaignKeys
    simulator: PythonSimulator
    space: Space
    controls: tuple[Control, ...]
    experiments: tuple[Experiment, ...]
    outputs: tuple[Output, ...]
    cheap_model: PythonSimulator | None
    columns: frozenset[str]
    """Of the observations' tables, used or not."""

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
        return [self.path.parent / name for name in names if name]

    @property
    def coordinate(self) -> str | None:
        return self.keys.observations.coordinate

    @property
    def measured(self) -> list[tuple[Output, Measured]]:
        return [(output, output.measured) for output in self.outputs if output.measured is not None]

    @cached_property
    def cases(self) -> dict[Case, list[int]]:
        """The experiments of each setting of the text controls."""
        cases: dict[Case, list[int]] = {}
        for index, experiment in enumerate(self.experiments):
            cases.setdefault(case_of(experiment.controls), []).append(index)
        return cases

    @cached_property
    def grids(self) -> dict[Case, Array | None]:
        """The coordinates that a stored run must reach: all those of its case's experiments."""
        grids = {}
        for case, members in self.cases.items():
            parts = [own for index in members if (own := self.experiments[index].coordinates) is not None]
            grids[case] = np.unique(np.concatenate(parts)) if parts else None
        return grids

    def wanted(self, index: int) -> Array | None:
        """The coordinates that a run for one experiment alone is given."""
        experiment = self.experiments[index]
        return self.grids[case_of(experiment.controls)] if experiment.coordinates is None else experiment.coordinates

    def identity(self, takes_coordinate: bool) -> dict[str, object]:
        """What makes the simulator this one: its files, and the coordinates if it is given them."""
        given = {digest(case): digest(grid) for case, grid in self.grids.items() if takes_coordinate}
        return {**self.simulator.identity, "coordinates": given}

    @cached_property
    def digest(self) -> str:
        """Changes whenever the answer might: not with comments, units, timeouts or the folder's place."""
        settings = self.keys.model_dump(include={"seed", "method", "sampler"}, exclude_defaults=True)
        code = self.simulator.identity, self.cheap_model and self.cheap_model.identity
        return digest(settings, code, self.space, self.controls, self.experiments, self.outputs)
