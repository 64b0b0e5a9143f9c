"""Decoding a user's text file, however their editor saved it."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

from calibrant.errors import InputError, suggest

MIB = 1024 * 1024
MAX_BYTES = 256 * MIB
"""The largest file that is read. It is held in memory whole, and takes many times its size once split into cells."""

GUESSED_ENCODING = "Windows-1252, by a guess"
"""What a file is taken for if it is no Unicode. Any bytes pass for that, so its words need `is_western`."""

# The accented letters that stand side by side in Western languages, and the signs that stand beside letters.
_WESTERN_PAIRS = {"çã", "çõ", "éé", "öß", "üß", "äß", "ää", "öö", "ñí", "ñó", "ñá", "çà", "éç", "çû", "íñ", "ðú"}
_WESTERN_SIGNS = "°µºª²³¹±·×–—‰€®™«»\u2018\u2019\u201c\u201d\u00a0"

_MOST_SUGGESTED_FILES = 20
"""In a folder with more files than this, none is suggested for a missing one, since the message might list them all."""
_SNIFFED_BYTES = 2000
"""How much of a file is looked at to tell whether it is UTF-16."""

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF8, "UTF-8"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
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


class Decoded(NamedTuple):
    """A file's text, with plain line ends."""

    text: str
    encoding: str


def read_text(path: Path) -> str:
    """Return a file's text, with plain line ends. Raise `InputError` if it cannot be read, or is not text."""
    return decode_file(path).text


def decode_file(path: Path, encoding: str | None = None) -> Decoded:
    """Read a file in the `encoding` given, or else in the one that it seems to have. Raise `InputError` on failure."""
    require_file(path)
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its permissions.") from None

    declared = encoding
    encoding = _marked_encoding(raw) or declared or _likely_encoding(raw)
    try:
        text = raw.decode("cp1252", errors="replace") if encoding == GUESSED_ENCODING else raw.decode(encoding)
    except UnicodeError:
        if declared:
            raise InputError(f"{path}: this is not {declared} text. Correct `encoding`, or save it as UTF-8.") from None
        text = None
    if text is None or "\0" in text:
        raise InputError(f"{path}: this is not a text file. Save it as UTF-8 text.")

    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return Decoded(text.lstrip(_DECODED_BYTE_ORDER_MARK).rstrip(_DOS_END_OF_FILE), encoding)


def is_western(text: str) -> bool:
    """Say whether text that was decoded as Windows-1252 reads like a Western language, and so was likely meant so.

    Other code pages' letters come out as runs of accents, or as signs within words.
    """
    for run in re.finditer(r"[^\x00-\x7f]+", text):
        characters = run[0]
        letters = "".join(character for character in characters if character.isalpha() and character not in "µºª")
        if len(letters) > 1 and letters.lower() not in _WESTERN_PAIRS:
            return False
        before = text[run.start() - 1 : run.start()] if run.start() else ""
        after = text[run.end() : run.end() + 1]
        is_in_word = bool(letters) or after.isalpha() or before.isalpha()
        signs = set(characters) - set(letters)
        if (is_in_word and signs - set(_WESTERN_SIGNS)) or (signs & set("³¹") and after.isalpha()):
            return False
    return True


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


def _marked_encoding(raw: bytes) -> str | None:
    """Return the encoding that a file's byte-order mark gives, if it has one."""
    return next((encoding for mark, encoding in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)


def _likely_encoding(raw: bytes) -> str:
    """Return the first of UTF-16, UTF-8 and Windows-1252 that suits a file without a byte-order mark."""
    # In UTF-16, an ASCII character has one zero byte, the second if little-endian. So a table is about half zeros,
    # while in the other encodings it has none, and a quarter lies between.
    head = raw[:_SNIFFED_BYTES]
    if head.count(0) > len(head) / 4:
        is_little_endian = head[1::2].count(0) > head[::2].count(0)
        return "UTF-16-LE" if is_little_endian else "UTF-16-BE"

    try:
        if not raw.isascii():
            raw.decode("utf-8")
    except UnicodeDecodeError:
        return GUESSED_ENCODING
    return "UTF-8"
