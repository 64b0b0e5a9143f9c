"""Decoding a user's text file, however their editor saved it."""

import codecs
import re
from pathlib import Path

from calibrant.errors import InputError, suggest

MAX_BYTES = 256 << 20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def require_file(path: Path) -> None:
    if not path.is_file():
        beside = [p.name for p in path.parent.iterdir() if p.is_file()] if path.parent.is_dir() else []
        hint = suggest(path.name, sorted(beside)) if len(beside) <= 20 else ""
        if re.search(r"[\\\t\n\r\f\b]", path.name):
            hint = "Write paths with forward slashes."
        raise InputError(f"{path}: no such file. {hint}".strip())
    if (size := path.stat().st_size) > MAX_BYTES:
        raise InputError(f"{path}: {size >> 20} MiB is over the limit of {MAX_BYTES >> 20}. Thin or split it.")


def read_text(path: Path) -> str:
    """The file's text with plain line ends. Without a byte-order mark: UTF-16, UTF-8 or Windows-1252."""
    require_file(path)
    try:
        raw = path.read_bytes()
        text = _decode(raw)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its permissions.") from None
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file. Save it as UTF-8 text.")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    head = raw[:2000]
    if head.count(0) > len(head) / 4:
        return raw.decode("utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")
