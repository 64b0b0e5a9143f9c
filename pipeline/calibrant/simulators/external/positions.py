"""Taking a table's columns by their position, unless the text above it says that they are something else."""

import re
from collections.abc import Sequence
from pathlib import Path

from calibrant.io.tables.cells import folded, without_unit
from calibrant.io.tables.header import HEADER_REACH
from calibrant.simulators.external.reader import Request
from calibrant.simulators.outputs import RunFailure

PLOT_TITLE = re.compile(r"\b(vs|versus|against|over|function of)\b")
"""A title like "y against t" names its columns in the reverse of their order."""

# Like "# column 2: y", a line of a legend that has one for each column.
_LEGEND_LINE = re.compile(r"\W*(col(umn)?\.? ?\d+\W|\[\d+\]|\d+ ?[:=)])", re.IGNORECASE)
# A name of at least this many letters stands for any word that it begins, as "temp" does for "Temperature".
_SHORTEST_ABBREVIATION = 3


def by_position(request: Request, width: int) -> dict[str, str | int]:
    """Return the numbers of the wanted columns in a table that has `width` columns and no names.

    The table must have just the outputs in order, or the coordinates and then the outputs. If it has another width, or
    the user has numbered a column, the request's columns come back as they are.
    """
    columns = request.columns
    is_numbered = any(isinstance(column, int) for column in columns.values())
    if is_numbered or width not in (len(request.shapes), len(columns)):
        return columns
    names = list(columns)[-width:]
    return {name: position for position, name in enumerate(names, 1)}


def require_positions_not_contradicted(
    path: Path, lines_above: Sequence[tuple[int, str]], names: list[str], request: Request
) -> None:
    """Raise `RunFailure` if the lines above a table speak against its columns being the `names`, in that order."""
    headings = [str(request.columns[name]) for name in names]
    header_lines = list(lines_above[-HEADER_REACH:])
    legend = [(line, content) for line, content in lines_above if _LEGEND_LINE.match(content)]
    if len(legend) == len(names):
        header_lines.append((legend[0][0], "  ".join(" ".join(content.split()) for _, content in legend)))

    for line, content in header_lines:
        phrases = re.split(r"\s{2,}|\t", content.strip(" #%!"))
        if _mentions_out_of_order(content, headings) or is_other_order(phrases, headings):
            raise RunFailure(
                f"{path}, line {line}: the header '{content.strip()}' does not have the order "
                f"{', '.join(names)}. Give each its name or number in `columns`"
            )

    worded_lines = [(line, content) for line, content in header_lines if re.search(r"[^\W\d]{2}", content)]
    missing = heading_not_in("\n".join(content for _, content in lines_above), request)
    if worded_lines and missing is not None:
        line, content = worded_lines[-1]
        raise RunFailure(
            f"{path}, line {line}: the table stands under '{content.strip()}', and nothing there is called "
            f"'{missing}'. Give the column's heading or its number in `columns`"
        )


def heading_not_in(text: str, request: Request) -> str | None:
    """Return a heading that the user has given for an output, if the text lacks some word of one."""
    words = folded(text)
    for name in request.shapes:
        heading = request.columns[name]
        if isinstance(heading, int) or heading == name:
            continue
        if not all(word in words for word in folded(without_unit(heading)).split()):
            return heading
    return None


def is_other_order(phrases: Sequence[str], names: Sequence[str]) -> bool:
    """Say whether there is a phrase for each name, and some name is in another's phrase but not in its own."""
    if len(phrases) != len(names):
        return False
    for position, name in enumerate(names):
        ending = "" if len(name) >= _SHORTEST_ABBREVIATION else r"(?!\w)"
        pattern = rf"(?<!\w){re.escape(folded(name))}{ending}"
        in_phrases = [bool(re.search(pattern, folded(phrase))) for phrase in phrases]
        if any(in_phrases) and not in_phrases[position]:
            return True
    return False


def _mentions_out_of_order(content: str, names: Sequence[str]) -> bool:
    """Say whether a line mentions some of the names in another order than theirs, and is no title of a plot."""
    words = folded(content)
    mentions = [re.search(rf"(?<!\w){re.escape(folded(name))}(?!\w)", words) for name in names]
    starts = [mention.start() for mention in mentions if mention]
    return starts != sorted(starts) and not PLOT_TITLE.search(words)
