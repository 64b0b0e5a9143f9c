"""From [simulator] to the simulator, checked as far as that can be done without running it."""

import os
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from calibrant.campaign.keys.schema import CampaignKeys
from calibrant.campaign.keys.simulator import ResultKeys
from calibrant.campaign.keys.source import Source
from calibrant.campaign.measurements.observations import Experiment, Output, case_of, grids_of
from calibrant.campaign.priors.space import Space
from calibrant.errors import InputError, suggest
from calibrant.simulators.external import dakota
from calibrant.simulators.external.deck import Deck
from calibrant.simulators.external.program import Program, case_name
from calibrant.simulators.external.results import FORMATS, STDOUT, Reader
from calibrant.simulators.external.templates import Jinja, read_templates
from calibrant.simulators.python import PythonSimulator, local_modules
from calibrant.simulators.simulator import Simulator, digests, named_files
from calibrant.tables.reading import read_block
from calibrant.tables.text import require_file

_SETTINGS_TRIED = 30
_SCRIPTS = (".py", ".sh", ".pl", ".R", ".m", ".jl", ".awk")


@dataclass(frozen=True)
class Builder:
    keys: CampaignKeys
    source: Source
    space: Space
    experiments: Sequence[Experiment]

    def simulator(self, outputs: Sequence[Output]) -> Simulator:
        spec = self.keys.simulator
        for name in spec.files:
            if not (self.folder / name).exists():
                raise self._error("files", f"{self.folder / name} does not exist. Correct the name.")
        if spec.python is None and spec.command is None and spec.dakota is None:
            return Simulator(function="", code={}, **{**self._common(outputs), "case_files": {}})
        self._check_case_files()
        if spec.python is not None:
            return self.function(["simulator", "python"], spec.python, outputs)
        program = self._program(outputs)
        if not spec.dakota:
            self._require_inputs_used(program)
        return program

    def function(self, key: list[str], text: str, outputs: Sequence[Output]) -> PythonSimulator:
        file, function = self._python(key, text)
        files = [self.folder / name for name in self.keys.simulator.files]
        code = digests(self.folder, [*local_modules(self.folder / file), *files])
        return PythonSimulator(file=file, function=function, code=code, **self._common(outputs))

    @property
    def folder(self) -> Path:
        return self.source.path.parent

    def _error(self, key: str, message: str) -> InputError:
        return self.source.error(["simulator", key], message)

    def _common(self, outputs: Sequence[Output]) -> dict[str, Any]:
        return {
            "folder": self.folder,
            "coordinate": self.keys.observations.coordinate,
            "outputs": {output.name: output.shape for output in outputs},
            "timeout": self.keys.simulator.timeout,
            "retries": self.keys.simulator.retries,
            "case_files": named_files(self.folder, self._texts()),
        }

    def _texts(self) -> set[str]:
        return {value for experiment in self.experiments for _, value in case_of(experiment.controls)}

    def _check_case_files(self) -> None:
        """A label that looks like its siblings, which are files, is a misspelt file."""
        found = [text for text in self._texts() if os.path.isfile(self.folder / text)]  # noqa: PTH113
        for text in sorted(self._texts() - set(found)):
            if Path(text).suffix and Path(text).suffix in {Path(one).suffix for one in found}:
                message = f"'{text}' is no file, though '{min(found)}' is. Correct its name."
                raise self.source.error(["controls"], message)

    def _python(self, key: list[str], text: str) -> tuple[str, str]:
        file, _, function = text.rpartition(":")
        if not file or not function.isidentifier():
            raise self.source.error(key, 'write it as "FILE:FUNCTION", like "model.py:simulate".')
        self._require(key, file)
        return file, function

    def _require(self, key: list[str], file: str) -> None:
        try:
            require_file(self.folder / file)
        except InputError as error:
            raise self.source.error(key, str(error)) from None

    def _program(self, outputs: Sequence[Output]) -> Program:
        spec, coordinate = self.keys.simulator, self.keys.observations.coordinate
        key, names = "dakota" if spec.dakota else "command", [*self.keys.parameters, *self.keys.controls]
        known = names + ([coordinate] if coordinate else [])
        for target, file in spec.templates.items():
            if (self.folder / target).is_file() and not (self.folder / file).exists():
                raise self._error("templates", f'name the file to make first: {{ "{file}" = "{target}" }}.')
            self._require_inside("templates", target)
            self._require(["simulator", "templates"], file)
        sources = [self.folder / file for file in spec.templates.values()]
        templates = dict(zip(spec.templates, read_templates(sources, known), strict=True))
        command = spec.dakota or spec.command
        own = self._own_files(key, command)
        placed = self._placed([*spec.files, *([] if spec.dakota else own)])
        text = command if isinstance(command, str) else shlex.join(command)
        if spec.dakota:  # Dakota runs a driver where it lies, and so it may look beside itself.
            for name in own[:1]:
                command = re.sub(
                    rf"(?<!\S){re.escape(name)}(?!\S)",
                    lambda _: shlex.quote(str(self.folder / own[0])),
                    command,
                    count=1,
                )
            command = f"{command} {dakota.PARAMETERS} {dakota.RESULTS}"
        place = str(self._error(key, "")).removesuffix(": ")
        words = [Jinja(place, command, True)] if isinstance(command, str) else [Jinja(place, one) for one in command]
        used = set().union(*(template.names(known) for template in (*words, *templates.values())))
        readers = tuple(self._reader(one, outputs) for one in spec.results or ())
        for reader in readers:
            if reader.file in templates or reader.file in placed:
                raise self._error(
                    "results", f"{reader.file} is also given to each run, so old values could be read. Rename one."
                )
        modules = [
            file for one in readers if one.python for file in local_modules(self.folder / one.python.rpartition(":")[0])
        ]
        return Program(
            function=text,
            code=digests(self.folder, [*(self.folder / name for name in (*own, *spec.files)), *sources]),
            deck=Deck(tuple(words), templates),
            dakota=self._dakota(names, outputs) if spec.dakota else None,
            placed=placed,
            readers=readers,
            reader_code=digests(self.folder, modules),
            takes_coordinate=coordinate in used,
            grids={
                case_name(dict(case)): tuple(grid.tolist())
                for case, grid in grids_of(self.experiments).items()
                if grid is not None
            },
            scratch=spec.scratch,
            keep=spec.keep,
            **self._common(outputs),
        )

    def _own_files(self, key: str, command: str | list[str]) -> list[str]:
        """The programs and scripts that the command names and that lie beside the campaign, with their modules."""
        words = command if isinstance(command, list) else re.sub(r"\{\{.*?\}\}", "{}", command).split()
        words = [word.strip("'\";") for word in words if not re.match(r"-|\w+=", word)]
        made = {Path(name) for name in self.keys.simulator.templates}
        made |= {Path(one.file) for one in self.keys.simulator.results or () if one.file}
        own = []
        for index, word in enumerate(words):
            path = self.folder / word
            if Path(word) in made or "{" in word or "$" in word or (Path(word).is_absolute() and not index):
                continue
            if not index and "/" in word:
                self._require(["simulator", key], word)
            if not os.path.isfile(path) or (index and words[index - 1].endswith(">")):  # noqa: PTH113
                continue
            if not index:
                self._require_runnable(key, word)
            if not index or path.suffix in _SCRIPTS or (word.startswith("./") and os.access(path, os.X_OK)):
                modules = local_modules(path) - {path} if path.suffix == ".py" else set()
                own += [word, *sorted(os.path.relpath(module, self.folder) for module in modules)]
        return own

    def _require_runnable(self, key: str, word: str) -> None:
        with (path := self.folder / word).open("rb") as file:
            first = file.readline(500)
        if not os.access(path, os.X_OK):
            raise self._error(key, f"{path} may not be run. Allow that with: chmod +x {shlex.quote(str(path))}")
        if first.lstrip(b"\xef\xbb\xbf").startswith(b"#!") and (first.endswith(b"\r\n") or first[:1] != b"#"):
            raise self._error(key, f"{path} was saved for Windows. Save it with Unix line ends and no byte-order mark.")
        if key == "command" and ("/" not in word or ".." in Path(word).parts):
            raise self._error(
                key,
                f"each run has a folder of its own, with the program in it. Write ./{path.name}"
                + f', and list "{word}" under `files`' * ("/" in word)
                + ".",
            )

    def _require_inside(self, key: str, name: str) -> None:
        if not name or Path(name).is_absolute() or ".." in Path(name).parts:
            raise self._error(
                key, f"'{name}' is not inside the run's own folder, so runs would share it. Give a plain name."
            )

    def _placed(self, names: Sequence[str]) -> dict[str, Path]:
        """Files keep their place below the campaign's folder. Those from elsewhere go by their last name."""
        placed = {}
        for name in names:
            path, given = self.folder / name, Path(name)
            if self.folder.resolve().is_relative_to(path.resolve()):
                raise self._error("files", f"'{name}' holds the campaign and its store. List the files in it instead.")
            target = Path(given.name) if given.is_absolute() or ".." in given.parts else given
            for file in path.rglob("*") if path.is_dir() else [path]:
                if file.is_file() and "__pycache__" not in file.parts:
                    placed[(target / file.relative_to(path)).as_posix()] = file
        return placed

    def _reader(self, keys: ResultKeys, outputs: Sequence[Output]) -> Reader:
        names = [output.name for output in outputs] + list(filter(None, [self.keys.observations.coordinate]))
        patterns: Mapping[str, str] = keys.pattern or {}
        if isinstance(patterns, str):
            patterns = dict.fromkeys(re.compile(patterns).groupindex or names[: len(outputs) == 1], patterns)
            if not patterns:
                raise self._error("results", f"name the pattern's groups after the outputs, like (?P<{names[0]}>\\S+).")
        for name in (*keys.columns, *patterns):
            if name not in names:
                raise self._error("results", f"'{name}' is no output, nor the coordinate. {suggest(name, names)}")
        if keys.python:
            self._python(["simulator", "results", "python"], keys.python)
        if keys.file is not None:
            self._require_inside("results", keys.file)
        file = Path(keys.file).as_posix() if keys.file else None if keys.python else STDOUT
        kind = keys.format or FORMATS.get(Path(file or "").suffix.lower(), "table")
        return Reader(file, kind, keys.columns, patterns, keys.python, keys.after, keys.before, keys.row)

    def _dakota(self, names: list[str], outputs: Sequence[Output]) -> dakota.Dakota:
        for name in (*names, *self._texts()):
            if len(name.split()) != 1:
                raise self._error("dakota", f"'{name}' holds a space, which a parameters file cannot. Rename it.")
        fields = [output.name for output in outputs if output.shape != "scalar"]
        files = [path for name in fields if (path := self.folder / f"{name}.coords").is_file()]
        coordinates = tuple(read_block(files[0]).numbers(0).tolist()) if files else None
        return dakota.Dakota(tuple(names), tuple((one.name, one.name in fields) for one in outputs), coordinates)

    def _require_inputs_used(self, program: Program) -> None:
        """By writing decks, which also finds every error that a template would meet in a run."""
        axes = [axis for axis in self.space.axes if not axis.is_noise]
        values = {axis.name: axis.prior.quantile(np.array([0.4567, 0.05, 0.95])).tolist() for axis in axes}
        values |= {name: [value, 1.37 * value + 1.7] for name, value in self.space.fixed.items()}
        unused = [*self.keys.parameters, *self.keys.controls]
        for experiment in self.experiments[:: max(1, len(self.experiments) // _SETTINGS_TRIED)]:
            inputs = {name: own[0] for name, own in values.items()} | dict(experiment.controls)
            given = program.values(inputs, program.grid(inputs))
            deck = program.deck.write(given)
            for name, value in experiment.controls.items():
                values[name] = [value, value + "_" if isinstance(value, str) else 1.37 * value + 1.7]
                values[name] += list({one.controls[name] for one in self.experiments} - {value})[:_SETTINGS_TRIED]
            unused = [
                name
                for name in unused
                if all(program.deck.is_same({**given, name: one}, deck) for one in values[name][1:])
            ]
        for name in unused:
            raise self.source.error(
                ["parameters" if name in self.keys.parameters else "controls", name],
                f"it never changes what the command is given. Put {{{{ {name} }}}} in a template or in the command, "
                "with enough digits; or remove it.",
            )
