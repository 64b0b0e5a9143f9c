"""Records: named arrays and JSON values in one checksummed `.npz` file. Reading one runs no code."""

import io
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from calibrant.errors import DamagedError

Record: TypeAlias = dict[str, Any]

_INDEX = "record.json"


def encode(record: Mapping[str, Any]) -> bytes:
    """Values are JSON, arrays, or lists and mappings of those."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:

        def add(value: Any) -> Any:
            if isinstance(value, np.generic):
                return value.item()
            if not isinstance(value, np.ndarray):
                raise TypeError(f"a record cannot hold a {type(value).__name__}")
            name = f"{len(archive.filelist)}.npy"
            member = io.BytesIO()
            np.save(member, np.asarray(value, order="C"), allow_pickle=False)
            archive.writestr(zipfile.ZipInfo(name), member.getvalue())
            return {"$array": name}

        archive.writestr(zipfile.ZipInfo(_INDEX), json.dumps(record, default=add))
    return buffer.getvalue()


def decode(data: bytes, name: object = "a record") -> Record:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:

            def fetch(value: dict[str, Any]) -> Any:
                if value.keys() != {"$array"}:
                    return value
                # Reading the member whole makes zipfile check its CRC before numpy sees a byte.
                return np.load(io.BytesIO(archive.read(value["$array"])), allow_pickle=False)

            record: Record = json.loads(archive.read(_INDEX), object_hook=fetch)
    except MemoryError:
        raise
    except Exception as error:  # zipfile answers damage with a dozen kinds of error
        raise DamagedError(f"{name} is damaged ({error})") from None
    return record


def read_record(path: Path) -> Record | None:
    """None if there is no such file. Raises `DamagedError` if it fails its checksum."""
    try:
        return decode(path.read_bytes(), path)
    except FileNotFoundError:
        return None
