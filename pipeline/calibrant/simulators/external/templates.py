"""Templates of input files and of commands: Jinja's, and PEST's."""

import math
import re
import traceback
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import jinja2
import jinja2.meta

from calibrant.errors import InputError, suggest
from calibrant.tables.text import read_text, require_file

_MATHS = {name: getattr(math, name) for name in ("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "pi")}
_PEST = re.compile(r"[pj]tf[ \t]+([^\w\s])[ \t]*\n", re.IGNORECASE)
_MARK = "\0"


@dataclass(frozen=True)
class Jinja:
    place: str
    text: str
    is_shell: bool = False
    """In a shell command, marks are left around each value for `shell_command` to find."""

    def names(self, known: Collection[str]) -> set[str]:
        """Those of the known names that it uses. Any other is an error."""
        try:
            used = jinja2.meta.find_undeclared_variables(_environment(False).parse(self.text))
        except jinja2.TemplateSyntaxError as error:
            raise InputError(
                f"{self._at(error.lineno)}: {error.message}. Mend the template; "
                "text that only looks like Jinja goes between {% raw %} and {% endraw %}."
            ) from None
        for name in sorted(used - {*known, *_MATHS, "inputs"}):
            found = re.search(rf"\{{[{{%][^}}]*\b{name}\b", self.text)
            raise _unknown(self._at(self.text.count("\n", 0, found.end() if found else 0) + 1), name, known)
        return used & set(known)

    def render(self, values: Mapping[str, Any]) -> str:
        try:
            return _compiled(self.text, self.is_shell).render({**_MATHS, "inputs": values, **values})
        except Exception as error:  # Whatever an expression in it may raise.
            lines = [
                frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == "<template>"
            ]
            raise InputError(f"{self._at(lines[-1] if lines else None)}: {error}. Mend the template.") from None

    def _at(self, line: int | None) -> str:
        return f"{self.place}, line {line}" if line and "\n" in self.text else self.place


@dataclass(frozen=True)
class Pest:
    """A value fills the whole space from one marker to the next, with as many digits as fit."""

    place: str
    pieces: tuple[str | tuple[str, int, int], ...]
    """Text, or a space: its name, width and line."""
    widths: Mapping[str, int]
    """Each name's narrowest space in all the templates. Its value is the same wherever it stands."""

    def names(self, known: Collection[str]) -> set[str]:
        return {piece[0] for piece in self.pieces if isinstance(piece, tuple)}

    def render(self, values: Mapping[str, Any]) -> str:
        return "".join(piece if isinstance(piece, str) else self._filled(values, *piece) for piece in self.pieces)

    def _filled(self, values: Mapping[str, Any], name: str, width: int, line: int) -> str:
        value = values[name]
        text = value if isinstance(value, str) else fitted(value, self.widths[name])
        if not text or len(text) > width:
            raise InputError(f"{self.place}, line {line}: {name} = {value!r} does not fit its space. Widen it.")
        return text.ljust(width) if isinstance(value, str) else text.rjust(width)


Template = Jinja | Pest


def read_templates(paths: list[Path], known: Collection[str]) -> list[Template]:
    templates: list[Template] = []
    widths: dict[str, int] = {}
    for path in paths:
        text = _read(path)
        head = _PEST.match(text)
        pieces = head and _pieces(path, text[head.end() :], head[1], known)
        for name, width, _ in (piece for piece in pieces or () if isinstance(piece, tuple)):
            widths[name] = min(width, widths.get(name, width))
        templates.append(Jinja(str(path), text) if pieces is None else Pest(str(path), pieces, widths))
    return templates


def fitted(value: float, width: int) -> str:
    """The nearest number in so many characters; with a point, without which Fortran would imply one."""
    nearest = _nearest(value, width)
    return nearest and _nearest(float(nearest), width)  # So that one number has one spelling.


def _nearest(value: float, width: int) -> str:
    forms = [repr(value), *(f"{value:#.{digits}{kind}}" for digits in range(16, -1, -1) for kind in "fe")]
    forms = [re.sub(r"e\+?(-?)0*(?=\d)", r"e\1", form) for form in forms if "." in form]
    forms += [re.sub(r"^(-?)0\.(?=\d)", r"\1.", form) for form in forms]
    fitting = [form for form in forms if len(form) <= width and (float(form) or not value)]
    return min(fitting, key=lambda form: abs(float(form) - value), default="")


def shell_command(marked: str) -> tuple[str, dict[str, str]]:
    """The command, and the variables that carry its texts. Quoted or not, the shell keeps each in one piece."""
    command, variables, quote = "", dict[str, str](), ""
    for index, piece in enumerate(marked.split(_MARK)):
        if index % 2 == 0:
            for escape, sign in re.findall(r"(\\?)(.)", piece, re.DOTALL):
                if sign in "'\"" and quote in ("", sign) and (not escape or quote == "'"):
                    quote = "" if quote else sign
        elif not re.fullmatch(r"[\w.+/-]+", piece, re.ASCII):
            variables[name := f"CALIBRANT_VALUE_{len(variables) + 1}"] = piece
            piece = {"": '"${%s}"', '"': "${%s}", "'": "'\"${%s}\"'"}[quote] % name
        command += piece
    return command, variables


@lru_cache
def _environment(marking: bool) -> jinja2.Environment:
    finalize = (lambda value: f"{_MARK}{value}{_MARK}") if marking else None
    return jinja2.Environment(undefined=jinja2.StrictUndefined, keep_trailing_newline=True, finalize=finalize)


@lru_cache
def _compiled(text: str, marking: bool) -> jinja2.Template:
    return _environment(marking).from_string(text)


def _read(path: Path) -> str:
    """A deck in a legacy code page keeps its bytes, and so its columns."""
    require_file(path)
    text, raw = read_text(path), path.read_bytes()
    if b"\0" in raw or raw.startswith(b"\xef\xbb\xbf"):
        return text
    return raw.decode(errors="surrogateescape").replace("\r\n", "\n")


def _pieces(path: Path, text: str, marker: str, known: Collection[str]) -> tuple[str | tuple[str, int, int], ...]:
    pieces: list[str | tuple[str, int, int]] = [""]
    for line, content in enumerate(re.findall(r".*\n|.+", text), 2):
        parts = content.split(marker)
        if len(parts) % 2 == 0:
            raise InputError(f"{path}, line {line}: a '{marker}' has no partner. Close it, or choose another marker.")
        pieces[-1] = f"{pieces[-1]}{parts[0]}"
        for space, after in zip(parts[1::2], parts[2::2], strict=True):
            name = space.strip()
            alike = [name] if name in known else [one for one in known if one.casefold() == name.casefold()]
            if len(alike) != 1:
                raise _unknown(f"{path}, line {line}", name, known)
            pieces += [(alike[0], len(space) + 2, line), after]
    return tuple(pieces)


def _unknown(place: str, name: str, known: Collection[str]) -> InputError:
    return InputError(f"{place}: '{name}' is no parameter or control of the campaign. {suggest(name, known)}")
