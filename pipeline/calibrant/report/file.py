"""Writing `report.html` without overwriting a file of the user's, or another campaign's report."""

import errno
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

# The tags by which a report is known, within its first bytes. The second, if present, names its campaign.
_MARK = re.compile(rb'<meta name="generator" content="Calibrant">(?:\s*<meta name="campaign" content="([^"]*)">)?')
_MARK_WITHIN = 2000


def write_report(layout: Layout, path: Path | None = None) -> Path:
    """Write a store's report to `path`, or else to `report.html` beside the campaign, and return where it went.

    A file that is not a report is never overwritten.
    """
    target = path or layout.root.with_name("report.html")
    if not target.parent.is_dir():
        raise InputError(f"{target}: the folder {target.parent} does not exist. Create it first.")
    previous_owner = _owner(target)
    if previous_owner is None:
        raise InputError(f"{target} is not a report, so it is kept. Move it, or use `calibrant report --output`.")

    page = render(layout).encode("utf-8", "replace")
    try:
        if path is None:
            _make_room(target, previous_owner, new_owner=layout.root.stem)
        write_file(target, page, durable=False)
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EROFS, errno.EPERM):
            raise
        mend = "Choose another place with `calibrant report --output`."
        raise InputError(f"{target}: cannot be written ({error.strerror}). {mend}") from None
    return target


def _make_room(report: Path, previous_owner: str, new_owner: str) -> None:
    """Move aside the report of another campaign in the same folder, and delete this one's own that was moved aside."""
    if previous_owner not in ("", new_owner):
        aside = _path_aside(report, previous_owner)
        if _owner(aside) in ("", previous_owner):
            report.replace(aside)
            log.info("The report of %s.toml is now %s.", previous_owner, aside)

    outdated = _path_aside(report, new_owner)
    if _owner(outdated) == new_owner:
        outdated.unlink()


def _path_aside(report: Path, owner: str) -> Path:
    return report.with_name(f"report-of-{owner}.html")


def _owner(path: Path) -> str | None:
    """Return the name, without `.toml`, of the campaign file whose report lies at a path.

    It is empty if there is nothing to keep: no file, an empty one, or a report that names no campaign. It is None if
    the file is something else than a report.
    """
    if not path.exists():
        return ""
    with path.open("rb") as file:
        start = file.read(_MARK_WITHIN)
    if not start:
        return ""
    mark = _MARK.search(start)
    if mark is None:
        return None
    name = os.fsdecode(unquote_to_bytes(mark[1] or b""))
    return Path(name).name  # Whatever the file says, it cannot name a path in another folder.
