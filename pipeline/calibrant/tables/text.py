"""Decoding a user's text file, however their editor saved it."""

import codecs
import re
from pathlib import Path

from calibrant.errors import InputError, suggest

MIB = 1024 * 1024
MAX_BYTES = 256 * MIB
"""The largest file that is read. It is held in memory whole, and takes many times its size once split into cells."""

_MOST_SUGGESTED_FILES = 20
"""In a folder with more files than this, none is suggested for a missing one, since the message might list them all."""
_SNIFFED_BYTES = 2000
"""How much of a file is looked at to tell whether it is UTF-16."""

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DECODED_BYTE_ORDER_MARK = "\ufeff"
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


def read_text(path: Path) -> str:
    """Return a file's text, with plain line ends. Raise `InputError` if it cannot be read, or is not text."""
    require_file(path)
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its permissions.") from None

    try:
        text = _decode(raw)
    except UnicodeError:
        text = None
    if text is None or "\0" in text:
        raise InputError(f"{path}: this is not a text file. Save it as UTF-8 text.")

    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip(_DECODED_BYTE_ORDER_MARK).rstrip(_DOS_END_OF_FILE)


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


def _decode(raw: bytes) -> str:
    """Decode text as its byte-order mark says. Without one, try UTF-16, then UTF-8, then Windows-1252."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)

    # In UTF-16, an ASCII character has one zero byte, the second if little-endian. So a table is about half zeros,
    # while in the other encodings it has none, and a quarter lies between.
    head = raw[:_SNIFFED_BYTES]
    if head.count(0) > len(head) / 4:
        is_little_endian = head[1::2].count(0) > head[::2].count(0)
        return raw.decode("utf-16-le" if is_little_endian else "utf-16-be")

    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")
