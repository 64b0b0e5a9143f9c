"""A campaign, read and checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from calibrant.arrays import Array
from calibrant.config.keys.noise import with_bare_values
from calibrant.config.keys.schema import CampaignKeys
from calibrant.config.measurements.reference import Reference
from calibrant.config.methods import Method
from calibrant.config.priors.earlier import Earlier
from calibrant.config.priors.samples import Samples
from calibrant.config.run_table import RunTable
from calibrant.config.source import Source
from calibrant.errors import InputError
from calibrant.hashing import digest, file_digest
from calibrant.io.tables.dates import days_from
from calibrant.io.tables.form import Form
from calibrant.io.tables.sheets import file_of
from calibrant.io.tables.table import Table
from calibrant.io.tables.units import StatedUnit
from calibrant.learn.problem import Problem
from calibrant.model.data.measurements import Output
from calibrant.model.question import Question
from calibrant.simulators.coordinates.frame import Frame


@dataclass(frozen=True, kw_only=True)
class Campaign(Problem):
    """A campaign file with all that it names, as `calibrant.load` returns it.

    `name`, `path` and `store_path` are public; the rest is internal.
    """

    source: Source
    """The file's path and text, for errors that point into it."""
    _keys: CampaignKeys
    """What the file says. Only this package reads it."""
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
    questions: tuple[Question, ...] = ()
    """They have no part in the posterior, or in the `digest`."""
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
        if self._keys.name:
            return self._keys.name
        return self.path.parent.name if self.path.stem == "campaign" else self.path.stem

    def error(self, setting: Sequence[str], message: str) -> InputError:
        """Return an error that points to the setting's line in the campaign file."""
        return self.source.error(setting, message)

    def __fspath__(self) -> str:
        return str(self.path)

    @property
    def files(self) -> list[Path]:
        """The campaign file, and the data and the simulator's files that it names, as far as they exist."""
        keys = self._keys
        names = [keys.observations.file]
        names += [entry.file for entry in keys.experiments]
        names += [output.noise.covariance for output in keys.outputs.values() if output.noise]
        names += [str(self.path), *self.simulator.code, *self.simulator.case_files]
        names += [entry.instructions for entry in keys.simulator.results or ()]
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
    def parameter_units(self) -> dict[str, str]:
        """The unit of each parameter, estimated or fixed, in the user's order."""
        return {name: keys.unit for name, keys in self._keys.parameters.items()}

    def unit_of(self, name: str) -> str:
        """Return the unit of an input, an output or a coordinate, or an empty text."""
        stated = self.units.get(name)
        return stated.unit if stated else ""

    @property
    def parameter_and_control_names(self) -> list[str]:
        return [*self._keys.parameters, *self._keys.controls]

    @property
    def input_names(self) -> list[str]:
        """Those, and that of any input which chooses the level."""
        return self._keys.input_names

    @property
    def control_names(self) -> list[str]:
        return list(self._keys.controls)

    @property
    def output_columns(self) -> dict[str, str]:
        """Each output's column in the observations."""
        return {name: keys.column or name for name, keys in self._keys.outputs.items()}

    @property
    def experiment_column(self) -> str | None:
        """The column of the observations that labels the experiments, if there is one."""
        return self._keys.observations.experiment or self._keys.observations.wide

    @property
    def specimen_columns(self) -> list[str]:
        """The other columns that label specimens."""
        return list(self._keys.per_columns)

    @property
    def form_of_other_tables(self) -> Form:
        """How the user's other tables are read: their dates may be written as those of the observations are."""
        return Form(date_format=self._keys.observations.date_format)

    @property
    def correlations(self) -> Sequence[tuple[str, str, float]]:
        """Each pair of parameters that the user has correlated, with that correlation."""
        return self._keys.correlations

    @property
    def run_seconds(self) -> float | None:
        """How long the user expects a run to take."""
        return self._keys.simulator.duration

    def describe_simulator(self) -> str:
        """Return a few words that name the simulator, as the user gave it."""
        return str(self._keys.simulator)

    def has_noise_by_value(self, output: Output) -> bool:
        """Say whether an output's keys give the noise of one value. Those of a spectrum or a reference do not."""
        noise = self._keys.outputs[output.name].noise
        return noise is not None and not noise.identified and output.spectrum is None

    def noise_with_scale(self, output: str, scale: Mapping[str, Any]) -> dict[str, Any]:
        """Return the keys of an output's `noise` with another `scale`, unless its size differs from row to row."""
        noise = self._keys.outputs[output].noise
        assert noise is not None
        keys = {} if noise.is_prior else with_bare_values(noise.model_dump(exclude_unset=True))
        if noise.sd_column or noise.relative:
            return keys
        others = {
            key: value for key, value in keys.items() if key not in ("scale", "sd", "column", "relative", "unknown")
        }
        return others | {"scale": scale}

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
        identity = {**self.simulator.identity, "coordinates": coordinates}
        if self.simulator.installed:
            identity["installed"] = {word: file_digest(path) for word, path in self.simulator.installed.items()}
        return identity

    @property
    def units_of_runs(self) -> dict[str, str]:
        """The stated units of the outputs and the coordinates."""
        names = [*(output.name for output in self.data.outputs), *self.frame.names]
        return {name: self.unit_of(name) for name in names if self.unit_of(name)}

    @cached_property
    def digest(self) -> str:
        """A hash that changes whenever the answer might: not with comments, units, timeouts or the folder's place."""
        method = (self.method.name, self.options, self.seed)
        cheap_model = self.cheap_model.identity if self.cheap_model else None
        simulators = (self.simulator.fingerprint, self.stochastic, cheap_model, self.table)
        priors = (self.prior, self.samples, self.earlier)
        stated = self.read_data or self.stated_data or self.data
        data = (stated.controls, stated.experiments, stated.outputs, self.reference)
        levels = [self.simulator.fidelity] if self.simulator.fidelity else []
        return digest(method, simulators, priors, data, *levels)
