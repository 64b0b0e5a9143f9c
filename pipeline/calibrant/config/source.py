"""Reading a TOML file into a pydantic model, with errors that name the file, the line and the key."""

import re
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar

import tomli_w
from pydantic import ValidationError

from calibrant.config.explanations import explain, syntax_hint
from calibrant.config.keys.files import FileKeys
from calibrant.config.section import Section, listed
from calibrant.errors import InputError
from calibrant.io.tables.text import read_text

_Model = TypeVar("_Model", bound=Section)


@dataclass(frozen=True)
class Source:
    """A TOML file's text, kept so that errors can point into it."""

    path: Path
    text: str
    folder_key: str = ""
    """The key `folder` of a campaign file, once that has been parsed."""

    @property
    def folder(self) -> Path:
        """The folder from which the file's paths count."""
        return (self.path.parent / self.folder_key).resolve() if self.folder_key else self.path.parent

    @classmethod
    def read(cls, path: Path) -> "Source":
        return cls(path, read_text(path))

    def parse(self, model: type[_Model]) -> _Model:
        """Return the file's keys as an instance of `model`, or raise `InputError` for one mistake in them.

        If the model has the key `extends`, the file inherits the keys of the file that this names.
        """
        content = self._content_with_inherited() if "extends" in model.model_fields else self._content()
        return self.validate(model, content)

    def resolved(self) -> str:
        """Return a campaign file's text, with all that it inherits written out."""
        if "extends" not in self._content():
            return self.text
        content = self._content_with_inherited()
        del content["extends"]
        return tomli_w.dumps(content)

    def validate(self, model: type[_Model], content: dict[str, Any]) -> _Model:
        """Return nested dicts of keys as an instance of `model`, or raise `InputError` for one mistake in them."""
        try:
            return model.model_validate(content)
        except ValidationError as error:
            # A misspelt key is unknown, and also leaves the right one missing. The misspelling is the one to report.
            mistake = min(error.errors(), key=lambda mistake: mistake["type"] != "extra_forbidden")
            raise self.error(mistake["loc"], explain(mistake, model)) from None

    def error(self, keys: Sequence[str | int], message: str) -> InputError:
        """Return an error that begins with the place of what is wrong, for the caller to raise.

        `keys` lead to that from the top of the file, like ["experiments", 0, "file"]. A number among them is a position
        in a list, from 0.
        """
        place = self.place(keys)
        return InputError(f"{place}: {message}" if place else message)

    def place(self, keys: Sequence[str | int]) -> str:
        """Return where some keys lead, like "FILE, line N: experiments[1].file", with positions counted from 1."""
        line = self._line_of(keys)
        place = f"{self.path}, line {line}" if line else str(self.path)
        name = "".join(f"[{key + 1}]" if isinstance(key, int) else f".{key}" for key in written_keys(keys))
        return f"{place}: {name.lstrip('.')}" if name else place

    def _content(self) -> dict[str, Any]:
        """Return the keys and values that this file itself gives."""
        try:
            return tomllib.loads(with_plain_spaces(self.text))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{self.path}: not valid TOML: {error}. {syntax_hint(self.text, error)}") from None
        except RecursionError:
            raise InputError(f"{self.path}: its lists or tables are nested too deeply. Flatten them.") from None

    def _content_with_inherited(self, extended_by: tuple[Path, ...] = ()) -> dict[str, Any]:
        """Return this file's keys and values, over those of the file that it `extends`, if any.

        `extended_by` holds the files that led to this one, so that a circle of them is refused.
        """
        content = self._content()
        more = content.pop("more_experiments", None)
        content = self._over_inherited(content, extended_by)
        if more is None:
            return content
        if not isinstance(more, list):
            raise self.error(["more_experiments"], "write each under [[more_experiments]], with two pairs of brackets.")
        return _with_more_experiments(content, more)

    def _over_inherited(self, content: dict[str, Any], extended_by: tuple[Path, ...]) -> dict[str, Any]:
        base_name = content.get("extends")
        if not isinstance(base_name, str):
            return content

        visited = (self.path, *extended_by)
        is_in_same_folder = base_name != "" and Path(base_name).name == base_name
        if not is_in_same_folder or self.path.with_name(base_name) in visited:
            raise self.error(["extends"], "name another campaign file in the same folder.")

        base = Source.read(self.path.with_name(base_name))
        return _overridden(base._content_with_inherited(visited), content)

    def _line_of(self, keys: Sequence[str | int]) -> int | None:
        """Return the line number of the deepest of `keys` that can be found, or None if none can.

        TOML's parser keeps no positions, so each key is searched for in the text, from its parent's line on.
        """
        lines = [line.split("#")[0] for line in self.text.split("\n")]
        deepest = None
        pattern = ""
        for key in keys:
            if isinstance(key, str):
                # The key, perhaps quoted, as it stands in `key =`, `[a.key]`, `[key.b]` or `{ a = 1, key =`.
                pattern = rf"(^|[\[.{{,])\s*[\"']?{re.escape(key)}[\"']?\s*[=.\]]"
                occurrence = 0
            else:
                # A position in a list of tables counts the occurrences of the key before it, like [[experiments]].
                occurrence = key

            matching = [index for index in range(deepest or 0, len(lines)) if re.search(pattern, lines[index])]
            if occurrence < len(matching):
                deepest = matching[occurrence]
        return None if deepest is None else deepest + 1


def with_plain_spaces(text: str) -> str:
    """Return a text without the no-break spaces that editors slip in, and that TOML does not take for spaces."""
    return text.replace("\u00a0", " ")


def _has_key(section: Any, key: str) -> bool:
    """Say whether a section has a key. One that is no table of keys has none, and is refused later."""
    return isinstance(section, dict) and key in section


def _overridden(inherited: dict[str, Any], content: dict[str, Any]) -> dict[str, Any]:
    """Lay a campaign file's `content` over what it inherits, in place, and return the result.

    Sections are merged key by key, but no deeper: a parameter or an output is replaced whole.
    """
    inherited.pop("name", None)

    # Measurements come from one file or from a list of experiments, so giving either replaces both.
    if _has_key(content.get("observations"), "file") or "experiments" in content:
        inherited.pop("experiments", None)
        if _has_key(inherited.get("observations"), "file"):
            del inherited["observations"]["file"]
        # How the inherited files were written says nothing of the new ones.
        if isinstance(inherited.get("observations"), dict):
            for key in FileKeys.model_fields:
                inherited["observations"].pop(key, None)

    # One method's keys need not suit another.
    if _has_key(content.get("method"), "name"):
        inherited.pop("method", None)

    for key, value in content.items():
        if isinstance(value, dict) and isinstance(inherited.get(key), dict):
            inherited[key] = inherited[key] | value
        else:
            inherited[key] = value
    return inherited


def _with_more_experiments(content: dict[str, Any], more: list[Any]) -> dict[str, Any]:
    """Add entries to a campaign's [[experiments]], in place. The one `file` of its observations becomes the first."""
    experiments = listed(content.get("experiments", []))
    if _has_key(content.get("observations"), "file"):
        experiments = [{"file": content["observations"].pop("file")}, *experiments]
    return content | {"experiments": [*experiments, *more]}


def written_keys(keys: Sequence[str | int]) -> list[str | int]:
    """Return a path of keys without the steps that validation adds, and that the user need not have written.

    It makes a lone `results` into a list, puts a discrepancy's lone `length` under the empty name, and puts the bare
    numbers of a noise or a population under `value`.
    """
    written = []
    for previous, key in pairwise(["", *keys]):
        is_only_item = key == 0 and previous in ("results", "coordinate")
        is_bare_number = key == "value" and len(keys) > 3 and keys[2] in ("noise", "mu", "sigma")
        if key != "" and not is_only_item and not is_bare_number:
            written.append(key)
    return written
