"""Writing `report.html`, at the cost of no file of the user's and of no other campaign's report."""

import logging
import os
import re
from pathlib import Path
from urllib.parse import unquote_to_bytes

from calibrant.errors import InputError
from calibrant.report.page import render
from calibrant.store.files import write_file
from calibrant.store.layout import Layout

log = logging.getLogger(__name__)

_MARK = re.compile(rb'<meta name="generator" content="Calibrant">(?:\s*<meta name="campaign" content="([^"]*)">)?')


def write_report(layout: Layout, path: Path | None = None) -> Path:
    """Beside the campaign by default, where the report of another campaign in that folder is moved aside."""
    target = path or layout.root.with_name("report.html")
    if not target.parent.is_dir():
        raise InputError(f"{target}: the folder {target.parent} does not exist. Create it first.")
    if (owner := _owner(target)) is None:
        raise InputError(f"{target} is not a report, so it is kept. Move it, or use `calibrant report --output`.")
    page = render(layout).encode("utf-8", "replace")
    if path is None:
        if owner not in ("", layout.root.stem) and _owner(aside := _aside(target, owner)) in ("", owner):
            target.replace(aside)
            log.info("The report of %s.toml is now %s.", owner, aside)
        if _owner(outdated := _aside(target, layout.root.stem)) == layout.root.stem:
            outdated.unlink()
    write_file(target, page, durable=False)
    return target


def _aside(report: Path, owner: str) -> Path:
    return report.with_name(f"report-of-{owner}.html")


def _owner(path: Path) -> str | None:
    """The stem of the campaign whose report this is. Empty if there is nothing to keep; None if it is no report."""
    if not path.exists():
        return ""
    with path.open("rb") as file:
        start = file.read(2000)
    if found := _MARK.search(start):
        return Path(os.fsdecode(unquote_to_bytes(found[1] or b""))).name
    return None if start else ""
