"""Jinja templates, in which `{{ name }}` stands for a value."""

import math
import re
import traceback
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jinja2
import jinja2.meta

from calibrant.errors import InputError
from calibrant.simulators.external.templates import unknown_name_error
from calibrant.simulators.external.templates.numbers import plain_text
from calibrant.simulators.external.templates.proof import faults_of_fields, formatted_fields
from calibrant.simulators.external.templates.shell import mark_value

_MATHS = {name: getattr(math, name) for name in ("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "pi")}


@dataclass(frozen=True)
class JinjaTemplate:
    """The template of an input file, of a shell command, or of one argument of a command."""

    place: str
    """Where it comes from: its file's path, or for a command its place in the campaign file."""
    text: str
    is_shell: bool = False
    """Whether it is a shell command. NumberFormat are then left around each value for `shell_command` to find."""

    def used_names(self, known: Collection[str]) -> set[str]:
        """Return those of the `known` names that it uses. Raises `InputError` for any other, and for bad syntax."""
        try:
            self._require_real_comments()
            syntax_tree = _environment().parse(self.text)
            used = jinja2.meta.find_undeclared_variables(syntax_tree)
        except jinja2.TemplateSyntaxError as error:
            raise InputError(
                f"{self._place_of(error.lineno)}: {error.message}. Mend the template; "
                "text that only looks like Jinja goes between {% raw %} and {% endraw %}."
            ) from None
        except RecursionError:
            raise InputError(f"{self.place}: it is nested too deeply. Simplify the template.") from None

        unknown = used - {*known, *_MATHS, "inputs"}
        if unknown:
            name = min(unknown)
            raise unknown_name_error(self._place_of(self._first_line_using(name)), name, known)
        return used & set(known)

    def render(self, values: Mapping[str, Any], in_full: bool = False) -> str:
        """Return the text with the values filled in, or raise `InputError` with the line that failed.

        With `in_full`, plain placeholders write all of a number's digits, however many characters that takes.
        """
        with self._naming_the_line():
            return _compile(self.text, self.is_shell, in_full).render({**_MATHS, "inputs": values, **values})

    def require_to_hold(self, trials: Sequence[Mapping[str, Any]]) -> None:
        """Raise `InputError` for arithmetic on text, or a format that loses or overflows at some sets of values."""
        with self._naming_the_line():
            renderings = [formatted_fields(self.text, {**_MATHS, "inputs": values, **values}) for values in trials]
        for fault in faults_of_fields(renderings):
            raise InputError(f"{self.place}: {fault}.")

    @contextmanager
    def _naming_the_line(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # An expression in the template may raise anything.
            frames = traceback.extract_tb(error.__traceback__)
            lines = [frame.lineno for frame in frames if frame.filename == "<template>"]
            line = lines[-1] if lines else None
            raise InputError(f"{self._place_of(line)}: {error}. Mend the template.") from None

    def _require_real_comments(self) -> None:
        """Raise `InputError` if Jinja would drop text as a comment that seems to be the deck's own, like ${#names}."""
        for line, kind, text in _environment().lex(self.text):
            if kind == "comment" and re.match(r"[^{]*\}", text):
                raise InputError(
                    f"{self._place_of(line)}: Jinja takes all from '{{#' to the next '#}}' as a comment, and drops it. "
                    "To keep it, put it between {% raw %} and {% endraw %}. If it is a comment, remove its lone '}'."
                )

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
def _environment(marks_values: bool = False, in_full: bool = True) -> jinja2.Environment:
    def finalize(value: Any) -> Any:
        if isinstance(value, float) and not in_full:
            value = plain_text(value)
        return mark_value(value) if marks_values else value

    return jinja2.Environment(undefined=jinja2.StrictUndefined, keep_trailing_newline=True, finalize=finalize)


@lru_cache
def _compile(text: str, marks_values: bool, in_full: bool) -> jinja2.Template:
    return _environment(marks_values, in_full).from_string(text)
