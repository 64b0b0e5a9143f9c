"""Reading template files, each as the kind that its first line shows."""

import re
from collections.abc import Collection
from pathlib import Path

from calibrant.io.tables.text import decode_file
from calibrant.simulators.external.templates.jinja import JinjaTemplate
from calibrant.simulators.external.templates.pest import PestTemplate, Space, parse_pieces

Template = JinjaTemplate | PestTemplate

# A PEST template begins with a line like "ptf #", which names the marker around its placeholders.
_PEST_FIRST_LINE = re.compile(r"[pj]tf[ \t]+(?P<marker>[^\w\s])[ \t]*\n", re.IGNORECASE)


def read_templates(paths: list[Path], known: Collection[str]) -> list[Template]:
    """Return the template in each file. `known` holds the names that a placeholder may have."""
    templates: list[Template] = []
    narrowest: dict[str, int] = {}  # All the PEST templates share this one mapping, which later files still add to.
    for path in paths:
        text = _read_keeping_bytes(path)
        first_line = _PEST_FIRST_LINE.match(text)
        if first_line is None:
            templates.append(JinjaTemplate(str(path), text))
            continue

        pieces = parse_pieces(path, text[first_line.end() :], first_line["marker"], known)
        for piece in pieces:
            if isinstance(piece, Space):
                narrowest[piece.name] = min(piece.width, narrowest.get(piece.name, piece.width))
        templates.append(PestTemplate(str(path), pieces, narrowest))
    return templates


def _read_keeping_bytes(path: Path) -> str:
    """Return a template's text, such that one in a legacy code page keeps its bytes, and so its columns.

    Bytes that are not UTF-8 become surrogates, which turn back into those bytes when the deck is written.
    """
    text, encoding = decode_file(path)
    return text if encoding.startswith("UTF") else path.read_text("utf-8", errors="surrogateescape")
