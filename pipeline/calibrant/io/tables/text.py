"""Decoding a user's text file, however their editor saved it."""

import math
import re
from pathlib import Path
from typing import NamedTuple

from charset_normalizer import from_bytes

from calibrant.errors import InputError, suggest

MIB = 1024 * 1024
MAX_BYTES = 256 * MIB
"""The largest file that is read. It is held in memory whole, and takes many times its size once split into cells."""

# Of the encodings that a file is valid in, the lowest rank wins. The library's own `best` is made for prose: it takes
# some small UTF-8 tables for Windows-1252, which garbles "°C", and logs with colour codes for UTF-16.
_RANKS = {"utf_8": 0, "cp1252": 1, "latin_1": 2, "utf_16": 3, "utf_16_le": 3, "utf_16_be": 3, "utf_32": 3}

# In a folder with more files than this, none is suggested for a missing one, since the message might list them all.
_MOST_SUGGESTED_FILES = 20
_DOS_END_OF_FILE = "\x1a"
# A backslash, or what an escape makes of one in a Windows path like "data\table.csv".
_BACKSLASH_OR_ESCAPE = re.compile(r"[\\\t\n\r\f\b]")


def require_file(path: Path) -> None:
    """Raise `InputError` unless `path` is a file of at most `MAX_BYTES`."""
    if not path.is_file():
        message = f"{path}: no such file. {_hint_for_missing_file(path)}"
        raise InputError(message.strip())

    size = path.stat().st_size
    if size > MAX_BYTES:
        raise InputError(f"{path}: {size // MIB} MiB is over the limit of {MAX_BYTES // MIB}. Thin or split it.")


class Decoded(NamedTuple):
    """A file's text, with plain line ends."""

    text: str
    encoding: str


def read_text(path: Path) -> str:
    """Return a file's text, with plain line ends. Raise `InputError` if it cannot be read, or is not text."""
    return decode_file(path).text


def read_bytes(path: Path) -> bytes:
    """Return a file's content. Raise `InputError` if it is absent, too large or unreadable."""
    require_file(path)
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its permissions.") from None


def decode_file(path: Path) -> Decoded:
    """Return a file's text and its encoding. Raise `InputError` if it cannot be read, or is not text."""
    return decode(read_bytes(path), path)


def decode(raw: bytes, path: Path, encoding: str | None = None) -> Decoded:
    """Return the text in a file's content, which is in the user's `encoding` or else in one that editors save."""
    encodings = [encoding] if encoding else list(_RANKS)
    matches = from_bytes(raw, cp_isolation=encodings, threshold=math.inf, preemptive_behaviour=False)
    match = min(matches, key=lambda match: ("\0" in str(match), _RANKS.get(match.encoding)), default=None)
    if match is None or "\0" in str(match):
        raise InputError(f"{path}: this is not {encoding or 'a'} text file. Save it as UTF-8 text.")
    text = str(match).replace("\r\n", "\n").replace("\r", "\n")
    return Decoded(text.lstrip("\ufeff").rstrip(_DOS_END_OF_FILE), match.encoding.upper().replace("_", "-"))


def _hint_for_missing_file(path: Path) -> str:
    """Return a sentence on what the user may have meant by a path that leads to no file, or "" if there is none."""
    if _BACKSLASH_OR_ESCAPE.search(path.name):
        return "Write paths with forward slashes."
    if not path.parent.is_dir():
        return ""

    names_beside = sorted(entry.name for entry in path.parent.iterdir() if entry.is_file())
    if len(names_beside) > _MOST_SUGGESTED_FILES:
        return ""
    return suggest(path.name, names_beside)
