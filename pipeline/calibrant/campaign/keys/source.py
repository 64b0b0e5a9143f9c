"""Reading a TOML file into a pydantic model, with errors that name the line, the key and the mend."""

import re
import tomllib
import typing
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError
from pydantic_core import ErrorDetails

from calibrant.errors import InputError, suggest
from calibrant.tables.text import read_text

_SECONDS = {"ms": 1e-3, "s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_SECONDS |= {"second": 1, "minute": 60, "hr": 3600, "hour": 3600, "day": 86400}
_TERM = r"\s*(\d+\.?\d*|\.\d+)\s*(" + "|".join(sorted(_SECONDS, key=len, reverse=True)) + r")s?\s*"


def parse_duration(value: Any) -> float:
    """Seconds, from a number of seconds, "1h 30min" or "[D-]HH:MM:SS"."""
    seconds = 0.0
    if isinstance(value, int | float) and not isinstance(value, bool):
        seconds = float(value)
    elif isinstance(value, str):
        if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", value.strip()):
            days, hours, minutes, rest = (int(part or 0) for part in clock.groups())
            seconds = ((days * 24 + hours) * 60 + minutes) * 60 + rest
        elif re.fullmatch(f"(?:{_TERM})+", value.lower()):
            seconds = sum(float(n) * _SECONDS[unit] for n, unit in re.findall(_TERM, value.lower()))
    if not 0 < seconds < float("inf"):
        raise ValueError(f'{value!r} is not a duration. Write it like "90s", "40min", "2h" or "01:30:00"')
    return seconds


Duration = Annotated[float, BeforeValidator(parse_duration)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


S = TypeVar("S", bound=Section)


@dataclass(frozen=True)
class Source:
    """A TOML file's text, kept so that errors can point into it."""

    path: Path
    text: str

    @classmethod
    def read(cls, path: Path) -> "Source":
        return cls(path, read_text(path))

    def parse(self, model: type[S]) -> S:
        try:
            return model.model_validate(self._content("extends" in model.model_fields))
        except ValidationError as error:
            # A misspelt key also leaves its true self missing; the misspelling is the one to report.
            first = min(error.errors(), key=lambda details: details["type"] != "extra_forbidden")
            raise self.error(first["loc"], _explain(first, model)) from None

    def _content(self, may_extend: bool, children: tuple[Path, ...] = ()) -> dict[str, Any]:
        try:
            content = tomllib.loads(_spaced(self.text))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{self.path}: not valid TOML: {error}. {self._syntax_hint(error)}") from None
        if not may_extend or not isinstance(name := content.get("extends"), str):
            return content
        if Path(name).name != name or (base := self.path.with_name(name)) in (self.path, *children):
            raise self.error(["extends"], "name another campaign file in the same folder.")
        merged = Source.read(base)._content(True, (self.path, *children))
        merged.pop("name", None)
        if "file" in content.get("observations", {}) or "experiments" in content:
            merged.pop("experiments", None)
            merged.get("observations", {}).pop("file", None)
        if "name" in content.get("method", {}):
            merged.pop("method", None)
        for key, value in content.items():
            both = isinstance(value, dict) and isinstance(merged.get(key), dict)
            merged[key] = merged[key] | value if both else value
        return merged

    def error(self, keys: Sequence[str | int], message: str) -> InputError:
        line = self._line(keys)
        place = f"{self.path}, line {line}" if line else str(self.path)
        keys = [
            key for key, last in zip(keys, ["", *keys], strict=False) if key != "" and (last, key) != ("results", 0)
        ]
        name = "".join(f"[{key + 1}]" if isinstance(key, int) else f".{key}" for key in keys).lstrip(".")
        return InputError(f"{place}: {name}: {message}" if name else f"{place}: {message}")

    def _line(self, keys: Sequence[str | int]) -> int | None:
        """The line of the deepest key that can be found, each looked for from its parent on."""
        lines = [line.split("#")[0] for line in self.text.split("\n")]
        found = None
        pattern = ""
        for key in keys:
            if isinstance(key, str):
                pattern = rf"(^|[\[.{{,])\s*[\"']?{re.escape(key)}[\"']?\s*[=.\]]"
            hits = [i for i in range(found or 0, len(lines)) if re.search(pattern, lines[i])]
            skip = key if isinstance(key, int) else 0
            if len(hits) > skip:
                found = hits[skip]
        return None if found is None else found + 1

    def _syntax_hint(self, error: tomllib.TOMLDecodeError) -> str:
        at = re.search(r"line (\d+)", str(error))
        line = self.text.split("\n")[int(at[1]) - 1 if at else -1]
        if re.search("[\u2018\u2019\u201c\u201d]", line):
            return 'Replace the curly quotes with straight ones (").'
        if re.search("[\u2212\u2013]", line):
            return "Replace the typographic dash with a plain minus sign."
        if "\\" in line:
            return "Write paths with forward slashes."
        return f"Mend this line (text needs quotes, and numbers look like 0.5): {line.strip()}"


def _spaced(text: str) -> str:
    """Editors slip in no-break spaces, which TOML does not take for spaces."""
    return text.replace("\u00a0", " ")


def _explain(details: ErrorDetails, model: type[Section]) -> str:
    kind, value = details["type"], details["input"]
    keys = details["loc"]
    if len(keys) > 1 and keys[-1] in ("constraints", "seed") and kind in ("extra_forbidden", "model_type"):
        return "this key belongs at the top of the file. Move it above the first [section]."
    if kind == "extra_forbidden":
        return f"unknown key. {suggest(str(details['loc'][-1]), _keys_at(model, details['loc'][:-1]))}"
    if kind == "missing":
        return f"this key is required. Add it{_example(keys)}."
    if kind == "literal_error":
        choices = re.findall(r"'([^']+)'", details["ctx"]["expected"])
        return f"{value!r} is not known. {suggest(str(value), choices)}"
    if kind in ("model_type", "dict_type"):
        return f"{value!r} will not do. Write a table of keys{_example(keys)}."
    if kind == "value_error":
        return f"{details['ctx']['error']}."
    return f"{details['msg'].replace('Input should', 'must')}, not {value!r}."


def _example(keys: Sequence[str | int]) -> str:
    examples = {
        "noise": ", like { relative = 0.05 } or { lower = 0, upper = 1 }; or a number",
        "parameters": ", like { lower = 0, upper = 1 } or { value = 1.0 }",
        "controls": ", like {} or { lower = 0, upper = 1 }",
        "method": ': [method], with name = "emulator" or "direct"',
    }
    return examples.get(str(keys[-1])) or examples.get(str(keys[0]), "")


def _keys_at(model: type[Section], keys: Sequence[str | int]) -> list[str]:
    """The keys allowed in the table at `keys`."""
    annotation: Any = model
    for key in keys:
        if isinstance(annotation, type) and issubclass(annotation, Section):
            annotation = annotation.model_fields[str(key)].annotation
        else:
            annotation = typing.get_args(annotation)[-1]
        while typing.get_origin(annotation) not in (None, dict, list):
            annotation = typing.get_args(annotation)[0]
    return list(annotation.model_fields)


def listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]
