"""Where the user's Calibrant folder and our Prefect database lie."""

import os
import socket
import stat
from pathlib import Path

import psutil

from calibrant.errors import InputError
from calibrant.hashing import digest

_NETWORK_FILE_SYSTEMS = ("nfs", "lustre", "gpfs", "beegfs", "cifs", "smb", "ceph", "panfs", "afs", "weka", "fuse")
"""A file system whose type starts with one of these is taken to lie across a network."""


def calibrant_home() -> Path:
    """Return the user's Calibrant folder, creating it if need be. Nodes share it, as they do the user's home."""
    folder = Path(os.environ.get("CALIBRANT_HOME") or Path.home() / ".calibrant")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder


def database_folder() -> Path:
    """Return the folder of our Prefect database, creating it if need be.

    It is never `PREFECT_HOME` itself, where the user's own database lies. It is always on a local disk, because
    SQLite's write-ahead log does not work over a network.
    """
    prefect_home = os.environ.get("PREFECT_HOME")
    preferred = Path(prefect_home) / "calibrant" if prefect_home else calibrant_home() / "prefect"
    folder = preferred.expanduser().absolute()
    if _is_networked(folder):
        folder = _local_substitute(folder)
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder


def database_file() -> Path:
    return database_folder() / "prefect.db"


def database_name() -> str:
    """Return a short name for our database on this machine, which tells it from other databases."""
    return digest(socket.gethostname(), str(database_folder()))[:12]


def _is_networked(folder: Path) -> bool:
    """Return whether the innermost mount that holds the folder is a network file system."""
    resolved = folder.resolve()
    mounts = [mount for mount in psutil.disk_partitions(all=True) if resolved.is_relative_to(mount.mountpoint)]
    if not mounts:
        return False
    innermost = max(mounts, key=lambda mount: len(mount.mountpoint))
    return innermost.fstype.startswith(_NETWORK_FILE_SYSTEMS)


def _local_substitute(networked_folder: Path) -> Path:
    """Return a private folder under /var/tmp that stands in for one on a network, creating it if need be."""
    suffix = digest(str(networked_folder))[:8]
    folder = Path("/var/tmp") / f"calibrant-{os.getuid()}-{suffix}"
    folder.mkdir(mode=0o700, exist_ok=True)

    # Anyone can write to /var/tmp, so another user may have put a folder or a link there first.
    status = folder.lstat()
    if status.st_uid != os.getuid() or not stat.S_ISDIR(status.st_mode):
        raise InputError(f"{folder} belongs to someone else. Set PREFECT_HOME to a folder on a local disk.")
    return folder
