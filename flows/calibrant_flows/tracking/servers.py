"""Finding the Prefect server to use: the one that the user's settings name (the *site's*), or their `calibrant ui`."""

from dataclasses import dataclass

from calibrant.hashing import digest
from calibrant_flows.tracking.places import RunningUi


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

    @classmethod
    def of(cls, ui: RunningUi) -> "Server":
        return cls(ui.api_url, ui.database, is_ours=True, credentials=ui.credentials)


def own_server() -> Server | None:
    """Return the server of the user's `calibrant ui`, if that runs on this machine."""
    ui = RunningUi.here()
    return Server.of(ui) if ui else None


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
