"""Where a campaign's table of runs lies, and a hash of what it holds. `calibrant.io.imports` reads the runs.

A *table of runs* holds runs that were made elsewhere. It may be another campaign's *ledger*, its store's list of runs.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from calibrant.config.keys.files import FileKeys
from calibrant.config.keys.simulator import TableKeys
from calibrant.config.source import Source
from calibrant.errors import InputError, suggest
from calibrant.hashing import digest, file_digest
from calibrant.io.tables.form import Form
from calibrant.io.tables.sheets import file_of
from calibrant.io.tables.text import require_file
from calibrant.model.data.data import Data
from calibrant.model.priors.prior import Prior
from calibrant.simulators.fidelity import Fidelity
from calibrant.store.layout import Layout
from calibrant.store.ledger import CHECKSUM, KEY, PROBE, PURPOSE, STATUS, is_counted
from calibrant.store.store import Store


@dataclass(frozen=True)
class RunTable:
    """Runs that were made elsewhere, as `table` under [simulator] names them: one file, two, or another campaign."""

    inputs: Path = field(compare=False)
    """The file with the runs' inputs, or the other campaign."""
    outputs: Path | None = field(compare=False)
    """The file with their outputs, if that is a second one."""
    is_store: bool
    """Whether they lie in another campaign's store."""
    content: str
    """A hash of the runs. It counts in the campaign's digest, and the paths do not."""
    form: Form = field(default_factory=Form, compare=False)
    """How the file of inputs is written."""
    outputs_form: Form = field(default_factory=Form, compare=False)
    coordinates: list[float] | None = field(default=None, compare=False)
    """Where the curves lie, if the files do not say."""
    assumed: Mapping[str, float | str] = field(default_factory=dict, compare=False)
    """The values that the runs had of inputs which the table lacks."""

    @property
    def probe_count(self) -> int:
        """How many of another campaign's runs have looked for a better fit."""
        if not self.is_store:
            return 0
        ledger = Store(Layout.of(self.inputs)).ledger
        return int(((ledger[PURPOSE] == PROBE) & (ledger[STATUS] != "pending")).sum())

    def assuming(
        self, values: Mapping[str, Any], prior: Prior, data: Data, fidelity: Fidelity | None, source: Source
    ) -> "RunTable":
        """Return the table with the values under `assume`. Raises `InputError` if one does not suit the campaign."""
        texts = [control.name for control in data.controls if control.is_text]
        names = [*prior.parameters, *prior.fixed, *data.numeric_controls, *texts]
        logarithmic = [axis.name for axis in prior.axes if axis.prior.is_logarithmic]
        assumed: dict[str, float | str] = {}
        for name, value in values.items():
            key = ["simulator", "table", "assume", name]
            if fidelity and name == fidelity.name:
                if value not in fidelity.values:
                    raise source.error(key, f"this is no level. Choose from: {', '.join(map(str, fidelity.levels()))}.")
                assumed[name] = fidelity.values[fidelity.values.index(value)]
                continue
            if name not in names:
                raise source.error(key, f"this is no parameter or control. {suggest(name, names)}")
            if type(value) not in ((str, int) if name in texts else (int, float)):
                raise source.error(key, f"must be {'text' if name in texts else 'a number'}, not {value!r}.")
            if name in logarithmic and value <= 0:
                raise source.error(
                    key, "its prior is in the logarithm, where this has no place. Give it another prior."
                )
            assumed[name] = str(value) if name in texts else float(value)
        return replace(self, assumed=assumed, content=digest(self.content, assumed)) if assumed else self

    @classmethod
    def locate(cls, keys: TableKeys, source: Source) -> "RunTable":
        """Find and hash the table that `keys` name. Raises `InputError` if it is not there."""
        folder = source.folder
        inputs = folder / keys.inputs
        outputs = None if keys.outputs is None else folder / keys.outputs.file
        paths = [inputs] if outputs is None else [inputs, outputs]

        try:
            names_a_campaign = inputs.is_dir() or inputs.suffix in (".zarr", ".toml")
            if names_a_campaign:
                return cls(inputs, None, is_store=True, content=_store_digest(Layout.of(inputs), source))
            for path in paths:
                require_file(file_of(path))
        except InputError as error:
            raise source.error(["simulator", "table"], str(error)) from None

        files = [_file_identity(path) for path in paths]
        content = digest(files, keys.coordinates)
        reading_keys = [
            file_keys.model_dump(include=set(FileKeys.model_fields), exclude_defaults=True)
            for file_keys in (keys, keys.outputs)
            if file_keys is not None
        ]
        if any(reading_keys):
            content = digest(content, reading_keys)
        outputs_form = keys.outputs.over(keys.for_another_file()).form if keys.outputs else keys.form
        return cls(inputs, outputs, False, content, keys.form, outputs_form, keys.coordinates)


def _file_identity(path: Path) -> tuple[str, str]:
    """Return the hash of a file, and the "#Sheet" with which a path like `book.xlsx#Sheet` ends, if it does."""
    file = file_of(path)
    return file_digest(file), path.name.removeprefix(file.name)


def _store_digest(layout: Layout, source: Source) -> str:
    """Hash the runs that have ended in another campaign's store, but for predictions, a reference or a screening."""
    if layout.root.resolve() == source.path.with_suffix(".zarr").resolve():
        raise InputError("this is the campaign's own store, whose runs it uses anyway. Name another.")

    ledger = Store(layout).ledger
    is_hashed = is_counted(ledger) & (ledger[STATUS] != "pending")
    return digest(ledger[KEY][is_hashed], ledger[STATUS][is_hashed], ledger[CHECKSUM][is_hashed])
