"""Picking a run's outputs out of a text that a solver printed: from its table, or from lines of a name and a value."""

import re
from pathlib import Path

from calibrant.simulators.external.arrays import by_position
from calibrant.simulators.external.formats.dialects import as_plain_table
from calibrant.simulators.external.formats.labelled_lines import labelled_values
from calibrant.simulators.external.formats.table import PrintedTable
from calibrant.simulators.external.reader import Extracted, Request
from calibrant.simulators.outputs import RunFailure
from calibrant.tables.account import Account
from calibrant.tables.cells import folded, is_number, matching_columns
from calibrant.tables.form import Form
from calibrant.tables.table import Table
from calibrant.tables.units import unit_in

# A title like "y against t" names its columns in the reverse of their order.
_PLOT_TITLE = re.compile(r"\b(vs|versus|against|over|function of)\b")


def from_text(text: str, path: Path, request: Request) -> Extracted:
    """Return the wanted columns of the table in a file's text; or if it has none with them, its labelled values."""
    text, dialect = as_plain_table(text, path, request)
    try:
        printed = PrintedTable.find(text, path, request)
    except RunFailure:
        labelled = _from_labelled_lines(text, path, request)
        if labelled is None:
            raise
        return labelled

    if dialect:
        printed.table.account.facts.insert(0, dialect)
    header = printed.table.header
    names_outputs = any(printed.table.has(str(request.columns[name])) for name in request.shapes)
    is_by_position = not header and any(
        isinstance(column, int) for column in by_position(request, printed.width).values()
    )
    if not is_by_position and (not names_outputs or any(map(is_number, header))):
        labelled = _from_labelled_lines(text, path, request)
        if labelled is not None:
            return labelled
    return _from_table(printed, request)


def _from_table(printed: PrintedTable, request: Request) -> Extracted:
    """Return the wanted columns of a table. A scalar's column may have empty cells."""
    printed = printed.selected(request.reader.select or {})
    table = printed.table
    columns = request.columns
    if not table.header:
        columns = by_position(request, printed.width)
        if columns != request.columns:
            _require_order_not_contradicted(printed, list(columns))

    def hint(name: str) -> str:
        return printed.hint(str(columns.get(name, name)))

    extracted = Extracted({}, hint, table.account, lines=table.lines)
    used = set()
    for name, column in columns.items():
        index = printed.index(column)
        if index is None:
            continue
        used.add(index)
        extracted.headings[name] = table.header[index] if table.header else f"column {index + 1}"
        if name == request.dated and table.holds_moments(index):
            extracted.values[name] = table.moments(index)
        else:
            extracted.values[name] = printed.numbers(index, column, skip_blanks=request.shapes.get(name) == "scalar")
            extracted.units[name] = table.unit(column if isinstance(column, str) else index)

    extracted.unused = lambda: printed.other_columns(used)
    return extracted


def _require_order_not_contradicted(printed: PrintedTable, names: list[str]) -> None:
    """Raise `RunFailure` if a line of words above a table mentions the `names` in another order than theirs."""
    for line, content in printed.lines_above:
        words = folded(content)
        phrases = re.split(r"\s{2,}|\t", content.strip(" #%!"))
        mentions = {name: re.search(rf"\b{re.escape(folded(name))}\b", words) for name in names}
        starts = [mention.start() for mention in mentions.values() if mention]

        is_contradicted = starts != sorted(starts) and not _PLOT_TITLE.search(words)
        if len(phrases) == len(names):
            for position, name in enumerate(names):
                in_phrases = [bool(re.search(rf"\b{re.escape(folded(name))}\b", folded(phrase))) for phrase in phrases]
                is_contradicted |= any(in_phrases) and not in_phrases[position]
        if is_contradicted:
            raise RunFailure(
                f"{printed.table.path}, line {line}: the header '{content.strip()}' does not have the order "
                f"{', '.join(names)}. Give each its name or number in `columns`"
            )


def _from_labelled_lines(text: str, path: Path, request: Request) -> Extracted | None:
    """Return the values that follow the outputs' names on lines of their own, or None if no output has such a line."""
    entries = list(labelled_values(text))
    labels = [entry.name for entry in entries]
    extracted = Extracted(
        {}, lambda name: "No line gives it after its name.", Account(path, ["a name and a value a line"])
    )
    extracted.account.headings = list(dict.fromkeys(labels))

    for name, column in request.columns.items():
        own = [entries[index] for index in matching_columns(column, labels)] if isinstance(column, str) else []
        if not own:
            continue
        lines = [entry.line for entry in own]
        table = Table(path, [name], [[entry.value] for entry in own], lines, form=Form(decimal=request.reader.decimal))
        extracted.values[name] = table.numbers(0)
        extracted.headings[name] = own[0].name
        extracted.units[name] = own[0].unit or unit_in(own[0].name)
        extracted.lines = max(extracted.lines, lines, key=len)
    return extracted if extracted.values.keys() & request.shapes.keys() else None
