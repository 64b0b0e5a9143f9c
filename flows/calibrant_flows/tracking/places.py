"""Where a user's Prefect database, running UI and list of campaigns are kept."""

import os
import socket
import stat
from dataclasses import asdict, dataclass
from pathlib import Path

import psutil

from calibrant.errors import InputError
from calibrant.hashing import digest
from calibrant.store.files import read_json, write_json
from calibrant.store.heartbeat import Process

_NETWORKED = ("nfs", "lustre", "gpfs", "beegfs", "cifs", "smb", "ceph", "panfs", "afs", "weka", "fuse")


def home() -> Path:
    """Shared between nodes, as a user's home is."""
    folder = Path(os.environ.get("CALIBRANT_HOME") or Path.home() / ".calibrant")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder


def database_folder() -> Path:
    """On a local disk: SQLite's write-ahead log does not work over a network."""
    folder = Path(os.environ.get("PREFECT_HOME") or home() / "prefect").expanduser().absolute()
    if _is_networked(folder):
        folder = Path("/var/tmp") / f"calibrant-{os.getuid()}-{digest(str(folder))[:8]}"
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
        if found.st_uid != os.getuid() or not stat.S_ISDIR(found.st_mode):
            raise InputError(f"{folder} belongs to someone else. Set PREFECT_HOME to a folder on a local disk.")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder


def database_name() -> str:
    return digest(socket.gethostname(), str(database_folder()))[:12]


def prefect_environment() -> dict[str, str]:
    """To be set before Prefect is imported. The user's own Prefect profile still applies."""
    folder = database_folder()
    return {
        "DO_NOT_TRACK": "1",
        "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
        "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
        "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
        "PREFECT_SERVER_EPHEMERAL_ENABLED": "false",
        "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
        "PREFECT_SERVER_DATABASE_CONNECTION_URL": f"sqlite+aiosqlite:///{folder / 'prefect.db'}",
        "PREFECT_SERVER_MEMO_STORE_PATH": str(folder / "memo_store.toml"),
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(folder / "ui"),
    }


@dataclass(frozen=True)
class RunningUi:
    url: str
    credentials: str
    """As "user:password"."""
    database: str
    process: Process

    @classmethod
    def here(cls) -> "RunningUi | None":
        """The user's UI, if it runs on this machine."""
        found = read_json(_ui_file())
        ui = found and cls(**{**found, "process": Process(**found["process"])})
        return ui if ui and ui.process.is_alive_here() else None

    @property
    def api(self) -> str:
        return f"{self.url}/api"

    def announce(self) -> None:
        write_json(_ui_file(), asdict(self), mode=0o600)

    def withdraw(self) -> None:
        _ui_file().unlink(missing_ok=True)


def _ui_file() -> Path:
    return home() / f"ui-{socket.gethostname()}.json"


def _is_networked(folder: Path) -> bool:
    mounts = [mount for mount in psutil.disk_partitions(all=True) if folder.resolve().is_relative_to(mount.mountpoint)]
    return bool(mounts) and max(mounts, key=lambda mount: len(mount.mountpoint)).fstype.startswith(_NETWORKED)
