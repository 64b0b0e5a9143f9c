"""Jinja templates, in which `{{ name }}` stands for a value."""

import math
import re
import traceback
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jinja2
import jinja2.meta

from calibrant.errors import InputError
from calibrant.simulators.external.templates import unknown_name_error
from calibrant.simulators.external.templates.shell import mark_value

_MATHS = {name: getattr(math, name) for name in ("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "pi")}


@dataclass(frozen=True)
class JinjaTemplate:
    """The template of an input file, of a shell command, or of one argument of a command."""

    place: str
    """Where it comes from: its file's path, or for a command its place in the campaign file."""
    text: str
    is_shell: bool = False
    """Whether it is a shell command. Marks are then left around each value for `shell_command` to find."""

    def used_names(self, known: Collection[str]) -> set[str]:
        """Return those of the `known` names that it uses. Raises `InputError` for any other, and for bad syntax."""
        try:
            syntax_tree = _environment(marks_values=False).parse(self.text)
            used = jinja2.meta.find_undeclared_variables(syntax_tree)
        except jinja2.TemplateSyntaxError as error:
            raise InputError(
                f"{self._place_of(error.lineno)}: {error.message}. Mend the template; "
                "text that only looks like Jinja goes between {% raw %} and {% endraw %}."
            ) from None

        unknown = used - {*known, *_MATHS, "inputs"}
        if unknown:
            name = min(unknown)
            raise unknown_name_error(self._place_of(self._first_line_using(name)), name, known)
        return used & set(known)

    def render(self, values: Mapping[str, Any]) -> str:
        """Return the text with the values filled in, or raise `InputError` with the line that failed."""
        try:
            return _compile(self.text, self.is_shell).render({**_MATHS, "inputs": values, **values})
        except Exception as error:  # An expression in the template may raise anything.
            frames = traceback.extract_tb(error.__traceback__)
            lines = [frame.lineno for frame in frames if frame.filename == "<template>"]
            line = lines[-1] if lines else None
            raise InputError(f"{self._place_of(line)}: {error}. Mend the template.") from None

    def _first_line_using(self, name: str) -> int:
        """Return the first line on which the name stands inside `{{ }}` or `{% %}`, or 1 if none is found."""
        use = re.search(rf"\{{[{{%][^}}]*\b{name}\b", self.text)
        if use is None:
            return 1
        return self.text.count("\n", 0, use.end()) + 1

    def _place_of(self, line: int | None) -> str:
        """Return the template's place for a message, with the line unless the template is a single one."""
        if line and "\n" in self.text:
            return f"{self.place}, line {line}"
        return self.place


@lru_cache
def _environment(marks_values: bool) -> jinja2.Environment:
    finalize = mark_value if marks_values else None
    return jinja2.Environment(undefined=jinja2.StrictUndefined, keep_trailing_newline=True, finalize=finalize)


@lru_cache
def _compile(text: str, marks_values: bool) -> jinja2.Template:
    return _environment(marks_values=marks_values).from_string(text)
