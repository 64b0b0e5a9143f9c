"""Records: named arrays and JSON values in one checksummed `.npz` file. Reading one runs no code.

The file is a zip archive. Its member `record.json` holds the record, with `{"$array": "0.npy"}` and so on in place of
the arrays, each of which is a member of its own. The checksums are the CRCs that zip keeps for its members.
"""

import io
import json
import zipfile
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from calibrant.errors import DamagedError
from calibrant.retries import read_shared

Record: TypeAlias = dict[str, Any]

_JSON_MEMBER = "record.json"
_ARRAY_KEY = "$array"


def encode(record: Mapping[str, Any]) -> bytes:
    """Return the content of a record's file. Its values may be JSON values, arrays, or lists and dicts of those."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        text = json.dumps(record, default=partial(_numpy_to_json, archive))
        _add_member(archive, _JSON_MEMBER, text)
    return buffer.getvalue()


def decode(data: bytes, name: object = "a record") -> Record:
    """Return the record that `encode` turned into `data`, or raise a `DamagedError` that calls it `name`."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            text = archive.read(_JSON_MEMBER)
            record: Record = json.loads(text, object_hook=partial(_load_if_array, archive))
    except MemoryError:
        raise
    except Exception as error:  # zipfile answers damage with a dozen kinds of error
        raise DamagedError(f"{name} is damaged ({error})") from None
    return record


def read_record(path: Path) -> Record | None:
    """Return the record in a file, or None if there is no such file. Raise `DamagedError` if it fails its checksum."""
    try:
        return decode(read_shared(path), path)
    except FileNotFoundError:
        return None


def _numpy_to_json(archive: zipfile.ZipFile, value: Any) -> Any:
    """Return a numpy scalar as a Python one. Add an array to the archive, and return the reference to it."""
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, np.ndarray):
        raise TypeError(f"a record cannot hold a {type(value).__name__}")

    name = f"{len(archive.filelist)}.npy"
    content = io.BytesIO()
    np.save(content, np.asarray(value, order="C"), allow_pickle=False)
    _add_member(archive, name, content.getvalue())
    return {_ARRAY_KEY: name}


def _load_if_array(archive: zipfile.ZipFile, json_object: dict[str, Any]) -> Any:
    """Return the array that a JSON object refers to, or the object itself if it is no such reference."""
    if json_object.keys() != {_ARRAY_KEY}:
        return json_object
    # Reading the member whole makes zipfile check its CRC before numpy sees a byte.
    content = archive.read(json_object[_ARRAY_KEY])
    return np.load(io.BytesIO(content), allow_pickle=False)


def _add_member(archive: zipfile.ZipFile, name: str, content: bytes | str) -> None:
    """Add a member with `ZipInfo`'s fixed date and not today's, so that the same record gives the same bytes."""
    archive.writestr(zipfile.ZipInfo(name), content)
