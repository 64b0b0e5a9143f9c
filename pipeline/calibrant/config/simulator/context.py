"""What all the steps of building a simulator share: the campaign's keys, and checks that point into its file."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from calibrant.config.history import History
from calibrant.config.keys.schema import CampaignKeys
from calibrant.config.measurements.reading import Observations
from calibrant.config.source import Source
from calibrant.errors import InputError
from calibrant.io.tables.text import require_file
from calibrant.model.data.measurements import Experiment, Output, case_of
from calibrant.simulators.fidelity import Fidelity
from calibrant.simulators.simulator import digests_of_named_files
from calibrant.store.layout import Layout


@dataclass(frozen=True)
class Context:
    """The parts of a campaign from which its simulator is built.

    A `key_path` leads to a key of the campaign file, like ["simulator", "python"], so that an error can name its line.
    """

    keys: CampaignKeys
    source: Source
    """The campaign file's path and text."""
    observations: Observations
    history: History

    @property
    def experiments(self) -> Sequence[Experiment]:
        return self.observations.experiments

    @property
    def folder(self) -> Path:
        """The campaign's folder."""
        return self.source.folder

    @property
    def input_names(self) -> list[str]:
        """The names of all the simulator's inputs."""
        return self.keys.input_names

    @property
    def fidelity(self) -> Fidelity | None:
        keys = self.keys.simulator.fidelity
        return keys.build() if keys else None

    def key_of_input(self, name: str) -> list[str]:
        """Return the path to where the campaign file names an input."""
        if name in self.keys.parameters:
            return ["parameters", name]
        return ["controls", name] if name in self.keys.controls else ["simulator", "fidelity"]

    def level_texts(self) -> set[str]:
        """Return the levels, if those are texts."""
        return {value for value in self.fidelity.values if isinstance(value, str)} if self.fidelity else set()

    def control_texts(self) -> set[str]:
        """Return all the values that the experiments' text controls have."""
        return {text for experiment in self.experiments for _, text in case_of(experiment.controls)}

    def common_fields(self, outputs: Sequence[Output]) -> dict[str, Any]:
        """Return the fields of `Simulator` that are filled in the same way for every kind of simulator.

        `case_files` holds the hashes of the files that the levels or the values of text controls name.
        """
        return {
            "folder": self.folder,
            "coordinate": self.keys.observations.curve_coordinate,
            "frame": self.observations.frame,
            "units": self.observations.units,
            "outputs": {output.name: output.shape for output in outputs},
            "timeout": self.keys.simulator.timeout,
            "retries": self.keys.simulator.retries,
            "is_stochastic": self.keys.simulator.stochastic is not None,
            "integers": self.keys.integers,
            "case_files": digests_of_named_files(self.folder, self.control_texts() | self.level_texts()),
            "fidelity": self.fidelity,
            "opened_files": Layout(self.source.path.absolute().with_suffix(".zarr")).opened_files,
        }

    def error(self, key: str, message: str) -> InputError:
        """Return an error that points at a key under [simulator]."""
        return self.source.error(["simulator", key], message)

    def parse_function(self, key_path: list[str], text: str) -> tuple[str, str]:
        """Return the file and the function's name in "FILE:FUNCTION". Raises `InputError` if the file is missing."""
        file, _, function = text.rpartition(":")
        if not file or not function.isidentifier():
            raise self.source.error(key_path, 'write it as "FILE:FUNCTION", like "model.py:simulate".')
        self.require_file(key_path, file)
        return file, function

    def require_file(self, key_path: list[str], file: str) -> None:
        """Raise `InputError` at the key if the file, named from the campaign's folder, is missing or too large."""
        try:
            require_file(self.folder / file)
        except InputError as error:
            raise self.source.error(key_path, str(error)) from None

    def require_inside_run_folder(self, key: str, name: str) -> None:
        """Raise `InputError` at a key under [simulator] unless the name is a path within a run's own folder."""
        if not name or Path(name).is_absolute() or ".." in Path(name).parts:
            raise self.error(
                key, f"'{name}' is not inside the run's own folder, so runs would share it. Give a plain name."
            )
