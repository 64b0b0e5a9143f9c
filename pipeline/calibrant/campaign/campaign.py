"""A campaign, read and checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from calibrant.arrays import Array
from calibrant.campaign.keys.schema import CampaignKeys
from calibrant.campaign.keys.source import Source
from calibrant.campaign.measurements.reference import Reference
from calibrant.campaign.methods import Method
from calibrant.campaign.priors.earlier import Earlier
from calibrant.campaign.priors.samples import Samples
from calibrant.campaign.run_table import RunTable
from calibrant.errors import InputError
from calibrant.hashing import digest
from calibrant.learn.problem import Problem
from calibrant.simulators.coordinates.frame import Frame
from calibrant.tables.dates import days_from
from calibrant.tables.sheets import file_of
from calibrant.tables.table import Table
from calibrant.tables.units import StatedUnit


@dataclass(frozen=True, kw_only=True)
class Campaign(Problem):
    """A campaign file with all that it names, as `calibrant.load` returns it.

    `name`, `path` and `store_path` are public; the rest is internal.
    """

    source: Source
    """The file's path and text, for errors that point into it."""
    keys: CampaignKeys
    """What the file says."""
    method: Method
    """What the chosen method supports and needs."""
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
    units: Mapping[str, StatedUnit] = field(default_factory=dict)
    """Those that the campaign file or the measurements state, by the names of inputs, outputs and coordinates."""
    loop: str | None = None
    """A sentence on where the measurements' coordinate turns back like a loop, if the campaign does not say why."""
    notices: tuple[str, ...] = ()
    """Sentences on what the user might not expect of how the measurements were read."""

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

    def error(self, setting: Sequence[str], message: str) -> InputError:
        """Return an error that points to the setting's line in the campaign file."""
        return self.source.error(setting, message)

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
    def frame(self) -> Frame:
        """How the user's dates, or the points of a field or a path, become that coordinate."""
        return self.simulator.frame

    def numbers_in(self, table: Table, name: str) -> Array:
        """Return another table's column of an input or a coordinate, in the campaign's unit and with dates as days."""
        if name == self.frame.dated and self.frame.origin and table.holds_datetimes(name):
            return days_from(self.frame.origin, table.datetimes(name))
        return table.in_unit(name, table.numbers(name), self.units.get(name))

    def identity(self, takes_coordinate: bool) -> dict[str, object]:
        """Return what the simulator's runs depend on beside their inputs: its files, and any coordinates it takes."""
        coordinates = {}
        if takes_coordinate:
            coordinates = {digest(case): digest(grid) for case, grid in self.data.grids.items()}
        return {**self.simulator.identity, "coordinates": coordinates}

    @cached_property
    def digest(self) -> str:
        """A hash that changes whenever the answer might: not with comments, units, timeouts or the folder's place."""
        method = (self.method.name, self.options, self.seed)
        cheap_model = self.cheap_model.identity if self.cheap_model else None
        simulators = (self.simulator.fingerprint, self.stochastic, cheap_model, self.table)
        priors = (self.prior, self.samples, self.earlier)
        data = (self.data.controls, self.data.experiments, self.data.outputs, self.reference)
        return digest(method, simulators, priors, data)
