"""Rewriting some programs' own kinds of text table as plain ones. Every line keeps its number."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path

from calibrant.io.tables.cells import is_number, matching_columns, parse_number
from calibrant.simulators.external.formats.xvg import from_xvg, is_xvg
from calibrant.simulators.external.reader import Request

# A row of OpenFOAM's: a time, then numbers of which some are in parentheses.
_VECTOR_ROW = re.compile(r"^[ \t]*[-+.\d][^\n(]*\((?:[-+.\deE \t()]|nan|inf)*$", re.MULTILINE)
# Like "# Probe 0 (0.1 0.2 0)", where OpenFOAM says where a probe lies.
_PROBE_POSITION = re.compile(r"^# Probe \d+ \(.*$", re.MULTILINE)
# Like "(total_x total_y total_z)" in a header, unlike the parentheses of "areaAverage(U)".
_GROUP_OF_NAMES = re.compile(r"(?<!\S)\((\w+(?: \w+)+)\)")
_SHAKE_REPORT = re.compile(r"(?:SHAKE|RATTLE) stats .* on step (?P<step>\d+)")
# A header of a program's own kind is looked for only in this many lines, which bounds the time that a long log takes.
_MOST_LINES_ABOVE_TABLE = 200


def as_plain_table(text: str, path: Path, request: Request) -> tuple[str, str | None]:
    """Return a result's text as a plain table, and the name of its dialect if it has one."""
    if is_xvg(text):
        return from_xvg(text, path, request), "Grace's .xvg"
    if "Loop time of" in text and re.search(r"^ *Step\b", text, re.MULTILINE):
        return _from_lammps(text), "a LAMMPS log"

    text = _PROBE_POSITION.sub("#", text)
    text, dialect = _with_plain_header(text, request)
    if _VECTOR_ROW.search(text):
        return _VECTOR_ROW.sub(lambda row: re.sub("[()]", " ", row[0]), text), "vectors in parentheses"
    return text, dialect


def _from_lammps(text: str) -> str:
    """Keep the thermodynamic output of each run, from its line of names to its timing, and comment out the rest."""
    lines = []
    width = 0  # That of the run's table, and 0 outside a run.
    reported_step = None  # Within a report on constrained bonds, the step that it is of.
    for line in text.split("\n"):
        words = line.split()
        report = _SHAKE_REPORT.match(line)
        if words[:1] == ["Step"]:
            width = len(words)
            reported_step = None
        elif line.startswith("Loop time of"):
            width = 0
        elif report:
            reported_step = int(report["step"])
        elif reported_step is not None and words:
            # A report's lines begin with the number of a bond's type, and the next row with a later step.
            first_number = parse_number(words[0]) or 0
            if len(words) == width and first_number >= reported_step:
                reported_step = None
        is_kept = width > 0 and reported_step is None
        lines.append(line if is_kept or not words else "#")
    return "\n".join(lines)


def _with_plain_header(text: str, request: Request) -> tuple[str, str | None]:
    """Return the text with a header of some program's kind written plainly, and that kind's name; or else as it is."""
    lines = text.split("\n", _MOST_LINES_ABOVE_TABLE)
    for index, first_row in _lines_above_numbers(lines[:_MOST_LINES_ABOVE_TABLE]):
        for dialect, names_in in _HEADERS.items():
            names = names_in(lines[index], first_row)
            if names and _has_wanted_names(names, request) and not _is_abridged(text):
                lines[index] = " ".join(f'"{name}"' if " " in name else name for name in names)
                return "\n".join(lines), dialect
    return text, None


def _lines_above_numbers(lines: list[str]) -> Iterator[tuple[int, str]]:
    """Yield the index of each line of text, with the next line that begins with a number."""
    waiting: list[int] = []
    for index, line in enumerate(lines):
        words = line.split()
        if words and is_number(words[0].strip('"')):
            yield from ((above, line) for above in waiting)
            waiting = []
        elif words:
            waiting.append(index)


def _has_wanted_names(names: list[str], request: Request) -> bool:
    """Say whether a header has all the wanted names. Without them, its columns may still go by their position."""
    headings = [column for column in request.columns.values() if isinstance(column, str)]
    return bool(headings) and all(matching_columns(heading, names) for heading in headings)


def _is_abridged(text: str) -> bool:
    """Say whether a table has a row of dots in place of some rows, as when pandas prints a long one."""
    return re.search(r"^\.{2,} +\.\.", text, re.MULTILINE) is not None


def _plumed_names(header: str, first_row: str) -> list[str]:
    """Return the names in a header like "#! FIELDS time d1"."""
    return header.split()[2:] if header.startswith("#! FIELDS ") else []


def _fluent_names(header: str, first_row: str) -> list[str]:
    """Return the names in a header like `("Time Step" "drag" "flow-time")`."""
    return re.findall(r'"([^"]+)"', header) if re.fullmatch(r'\(".*"\)\s*', header) else []


def _openfoam_names(header: str, first_row: str) -> list[str]:
    """Return a name for each number of a row with vectors. Those of a vector `U` are `U:1`, `U:2` and so on."""
    if not re.match(r"#\s*Time\s", header) or "(" not in first_row:
        return []
    names = _GROUP_OF_NAMES.sub(r"\1", header).removeprefix("#").split()
    fields = [field.strip("()").split() for field in re.findall(r"\([^()]*\)|[^\s()]+", first_row)]
    if len(names) == sum(map(len, fields)):
        return names
    if len(names) != len(fields):
        return []

    components = []
    for name, numbers in zip(names, fields, strict=True):
        if len(numbers) == 1:
            components.append(name)
        else:
            components += [f"{name}:{number}" for number in range(1, len(numbers) + 1)]
    return components


def _data_frame_names(header: str, first_row: str) -> list[str]:
    """Return the names of a table whose first column has none, since it labels the rows.

    R quotes the names and the labels. A printed frame has each name end where its column does, and starts at 0 or 1.
    """
    cells = first_row.split()
    quoted_names = re.findall(r'"([^"]+)"', header)
    if header.startswith('"') and cells[0].startswith('"') and len(quoted_names) + 1 == len(cells):
        return ["index", *quoted_names]

    name_ends = [word.end() for word in re.finditer(r"\S+", header)]
    cell_ends = [word.end() for word in re.finditer(r"\S+", first_row)]
    if name_ends == cell_ends[1:] and first_row.startswith(("0 ", "1 ")):
        return ["index", *header.split()]
    return []


# For each kind of header, what gives its names from its line and the first row below it; or none for another kind.
_HEADERS: dict[str, Callable[[str, str], list[str]]] = {
    "PLUMED's fields": _plumed_names,
    "a Fluent report": _fluent_names,
    "vectors in parentheses": _openfoam_names,
    "a data frame": _data_frame_names,
}
