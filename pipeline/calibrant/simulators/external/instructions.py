"""PEST instruction files, which steer a cursor through a program's output to the numbers that are to be read.

Each number is an *observation* with a name. Those that are named like `h1`, `h2` or `h_001` make the curve `h`.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from calibrant.errors import InputError, suggest
from calibrant.io.tables.account import Account
from calibrant.io.tables.cells import parse_number
from calibrant.simulators.external.reader import Extracted, Request
from calibrant.simulators.outputs import RunFailure

_FIRST_LINE = re.compile(r"[pj]if\s+([^\w\s\[\]()!:&])", re.IGNORECASE)
_FORMS = {
    "advance": r"l(?P<first>[1-9]\d*)",
    "tab": r"t(?P<first>\d+)",
    "whitespace": r"w",
    "fixed": r"\[(?P<text>.+)\](?P<first>[1-9]\d*):(?P<last>\d+)",
    "semi-fixed": r"\((?P<text>.+)\)(?P<first>[1-9]\d*):(?P<last>\d+)",
    "free": r"!(?P<text>[^!]+)!",
}
_DUMMY = "dum"


class Instruction(NamedTuple):
    kind: str
    """One of `_FORMS`, or "marker"."""
    line: int
    """Where it stands in the instruction file."""
    text: str = ""
    """A marker's text, or an observation's name."""
    first: int = 0
    last: int = 0

    @property
    def is_observation(self) -> bool:
        return self.kind != "marker" and self.text.casefold() not in ("", _DUMMY)


def parse_instructions(text: str, place: str) -> list[list[Instruction]]:
    """Return the instructions of each line, with continued lines joined. Raises `InputError` at a wrong one."""
    header, _, body = text.partition("\n")
    opening = _FIRST_LINE.fullmatch(header.strip())
    if opening is None:
        raise InputError(f"{place}, line 1: an instruction file begins with pif and its marker, like `pif ~`.")
    marker = re.escape(opening[1])

    lines: list[list[Instruction]] = []
    names: set[str] = set()
    for number, line in enumerate(body.splitlines(), 2):
        is_continued = line.lstrip().startswith("&") and bool(lines)
        content = line.lstrip().removeprefix("&") if is_continued else line
        words = re.findall(rf"{marker}[^{marker}]+{marker}|[^\s{marker}]+|\S", content)
        instructions = [_instruction(word, opening[1], number, place) for word in words]
        observations = [instruction for instruction in instructions if instruction.is_observation]
        for observation in observations:
            name = observation.text.casefold()
            if name in names:
                raise InputError(f"{place}, line {number}: '{name}' is read twice. Rename one, or call it {_DUMMY}.")
            names.add(name)
        if is_continued:
            lines[-1] += instructions
        elif instructions and instructions[0].kind not in ("advance", "marker"):
            raise InputError(f"{place}, line {number}: begin the line with a marker, an advance like l1, or &.")
        elif instructions:
            lines.append(instructions)
    return lines


def _instruction(word: str, marker: str, line: int, place: str) -> Instruction:
    if word.startswith(marker) and len(word) > 2:
        return Instruction("marker", line, word[1:-1])
    for kind, form in _FORMS.items():
        if match := re.fullmatch(form, word, re.IGNORECASE):
            parts = match.groupdict()
            return Instruction(kind, line, parts.get("text", ""), int(parts.get("first", 0)), int(parts.get("last", 0)))
    raise InputError(
        f"{place}, line {line}: '{word}' is no instruction. Those are like l1, w, t20, {marker}text{marker}, !name!, "
        "[name]1:10 and (name)1:10."
    )


@dataclass
class _Cursor:
    """A place in the program's output: a line's number from 1, and how many of its characters have been passed."""

    path: Path
    lines: list[str]
    has_decimal_commas: bool
    row: int = 0
    column: int = 0
    observed: dict[str, float] = field(default_factory=dict)

    @property
    def _line(self) -> str:
        return self.lines[self.row - 1]

    @property
    def _gap(self) -> str:
        """The characters that part numbers, for a regular expression."""
        return r"\s" if self.has_decimal_commas else r"\s,"

    def follow(self, instructions: list[Instruction]) -> None:
        """Follow one line of instructions. Markers that open it are all sought in one line of the output."""
        others = [index for index, instruction in enumerate(instructions) if instruction.kind != "marker"]
        start = min(others, default=len(instructions))
        if start:
            self._find(instructions[:start])
        for instruction, following in zip(instructions[start:], [*instructions[start + 1 :], None], strict=False):
            self._step(instruction, following.text if following and following.kind == "marker" else "")

    def _find(self, markers: list[Instruction]) -> None:
        pattern = re.compile(".*?".join(re.escape(marker.text) for marker in markers))
        for row in range(self.row + 1, len(self.lines) + 1):
            if match := pattern.search(self.lines[row - 1]):
                self.row, self.column = row, match.end()
                return
        raise self._failure(markers[0], f"no later line holds '{' … '.join(marker.text for marker in markers)}'")

    def _step(self, instruction: Instruction, next_marker: str) -> None:
        if instruction.kind == "advance":
            if self.row + instruction.first > len(self.lines):
                raise self._failure(instruction, "the file ends too soon")
            self.row, self.column = self.row + instruction.first, 0
        elif instruction.kind == "tab":
            self.column = instruction.first
        elif instruction.kind == "marker":
            self._pass(f".*?{re.escape(instruction.text)}", instruction, f"'{instruction.text}'")
        elif instruction.kind == "whitespace":
            self._pass(f"[^{self._gap}]*[{self._gap}]++(?=.)", instruction, "further word")
        elif instruction.kind == "fixed":
            if instruction.is_observation and re.fullmatch(r"-[\d.]", self._line[: instruction.first][-2:]):
                raise self._failure(instruction, f"the columns of {instruction.text} leave out its minus sign")
            self._observe(instruction, self._line[instruction.first - 1 : instruction.last])
            self.column = instruction.last
        elif instruction.kind == "semi-fixed":
            self._observe(instruction, self._word_within(instruction))
        else:
            before_marker = f"(?!{re.escape(next_marker)})" if next_marker else ""
            word = self._pass(f"[{self._gap}]*((?:{before_marker}[^{self._gap}])+)", instruction, "further number")
            self._observe(instruction, word[1])

    def _pass(self, pattern: str, instruction: Instruction, what: str) -> re.Match[str]:
        match = re.compile(pattern).match(self._line, self.column)
        if match is None:
            raise self._failure(instruction, f"it has no {what} after column {self.column}")
        self.column = match.end()
        return match

    def _word_within(self, instruction: Instruction) -> str:
        """Return the first word that reaches into the instruction's columns."""
        for word in re.finditer(f"[^{self._gap}]+", self._line):
            if word.end() >= instruction.first and word.start() < instruction.last:
                self.column = word.end()
                return word[0]
        return ""

    def _observe(self, instruction: Instruction, word: str) -> None:
        if not instruction.is_observation:
            return
        number = parse_number(word.strip().replace(",", ".") if self.has_decimal_commas else word.strip())
        if number is None:
            raise self._failure(instruction, f"'{word.strip()}' is no number, where {instruction.text} should be")
        self.observed[instruction.text.casefold()] = number

    def _failure(self, instruction: Instruction, problem: str) -> RunFailure:
        return RunFailure(
            f"{self.path}, line {max(self.row, 1)}: {problem} (line {instruction.line} of the instructions)"
        )


def by_instructions(text: str, path: Path, request: Request) -> Extracted:
    """Return the wanted outputs and coordinates among the observations that the reader's instructions find."""
    cursor = _Cursor(path, text.removesuffix("\n").split("\n"), request.reader.decimal == ",")
    for instructions in parse_instructions(request.reader.instructions or "", "the instructions"):
        cursor.follow(instructions)

    observed = cursor.observed
    account = Account(path, [f"{len(observed)} observations read by PEST instructions"])

    def hint(name: str) -> str:
        counts = [f"{np.size(values)} values of '{output}'" for output, values in extracted.values.items()]
        if name in request.coordinates and counts:
            return f"The instructions read {', '.join(counts)}. Read one for each measured '{name}', or that too."
        return suggest(str(request.columns[name]).casefold(), observed)

    extracted = Extracted({}, hint, account)
    for name, column in request.columns.items():
        stem = str(column).casefold()
        members = [stem] if stem in observed else [member for _, member in sorted(_numbered(stem, list(observed)))]
        if members:
            extracted.values[name] = np.array([observed[member] for member in members])
            extracted.headings[name] = " to ".join(dict.fromkeys([members[0], members[-1]]))
    return extracted


def _numbered(stem: str, names: list[str]) -> Iterator[tuple[float, str]]:
    """Yield the names that are the stem with a number, each with that number. After a digit, it needs a separator."""
    separator = "[_.]" if stem[-1:].isdigit() else "[_.]?"
    for name in names:
        if match := re.fullmatch(rf"{re.escape(stem)}{separator}(\d+(?:\.\d+)?)", name):
            yield float(match[1]), name
