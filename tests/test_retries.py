"""Reading a shared file through a file server that stumbles."""

import errno
from pathlib import Path

import pytest

from calibrant.retries import read_shared


def test_a_stale_handle_is_tried_again_and_a_missing_file_is_not(tmp_path, monkeypatch):
    (tmp_path / "file").write_text("whole")
    faults = [OSError(errno.ESTALE, "Stale file handle")]
    real_read = Path.read_bytes
    reads = []

    def read(path):
        reads.append(path.name)
        if faults:
            raise faults.pop()
        return real_read(path)

    monkeypatch.setattr(Path, "read_bytes", read)
    assert read_shared(tmp_path / "file") == b"whole"
    with pytest.raises(FileNotFoundError):
        read_shared(tmp_path / "absent")
    assert reads == ["file", "file", "absent"]
