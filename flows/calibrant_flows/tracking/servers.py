"""Finding the Prefect server to use: the one that the user's settings name (the *site's*), or their `calibrant ui`."""

import socket
from dataclasses import asdict, dataclass
from pathlib import Path

from calibrant.hashing import digest
from calibrant.store.files import read_json, write_json
from calibrant.store.heartbeat import Process
from calibrant_flows.tracking.paths import calibrant_home


@dataclass(frozen=True)
class Server:
    """A Prefect server, and what is needed to call it."""

    api_url: str
    database: str
    """A name that stands for its database."""
    is_ours: bool
    credentials: str | None = None
    """As "user:password"."""
    api_key: str | None = None


@dataclass(frozen=True)
class RunningUi:
    """How to reach a running `calibrant ui`. It keeps these fields in a JSON file, for the user's other processes."""

    url: str
    credentials: str
    """As "user:password"."""
    database: str
    """The name of its database, from `database_name`."""
    process: Process

    @classmethod
    def here(cls) -> "RunningUi | None":
        """Return the user's UI if it runs on this machine, or else None."""
        record = read_json(_ui_record_path())
        if not record:
            return None
        record["process"] = Process(**record["process"])
        ui = cls(**record)
        return ui if ui.process.is_alive_here() else None

    @property
    def api_url(self) -> str:
        return f"{self.url}/api"

    @property
    def server(self) -> Server:
        return Server(self.api_url, self.database, is_ours=True, credentials=self.credentials)

    def write_record(self) -> None:
        """Write the file from which `here` finds this UI. It holds the password, so only the user can read it."""
        write_json(_ui_record_path(), asdict(self), mode=0o600)

    def delete_record(self) -> None:
        _ui_record_path().unlink(missing_ok=True)


def _ui_record_path() -> Path:
    return calibrant_home() / f"ui-{socket.gethostname()}.json"


def own_server() -> Server | None:
    """Return the server of the user's `calibrant ui`, if that runs on this machine."""
    ui = RunningUi.here()
    return ui.server if ui else None


def sites_server() -> Server | None:
    """Return the server that the user's Prefect settings name, unless that is their UI. This imports those settings."""
    from prefect.settings import get_current_settings

    settings = get_current_settings().api
    ours = own_server()
    if not settings.url or (ours and settings.url.rstrip("/").replace("localhost", "127.0.0.1") == ours.api_url):
        return None
    credentials = settings.auth_string.get_secret_value() if settings.auth_string else None
    api_key = settings.key.get_secret_value() if settings.key else None
    return Server(settings.url, digest(settings.url)[:12], is_ours=False, credentials=credentials, api_key=api_key)
