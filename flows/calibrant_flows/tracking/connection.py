"""Finding a Prefect API: the site's, the user's `calibrant ui`, or the user's database with no server at all.

The *site's* is a server that the user's Prefect settings name, such as their computing centre's.
"""

import fcntl
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from dataclasses import dataclass

from prefect.client.orchestration import PrefectClient
from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, get_current_settings, temporary_settings

from calibrant.hashing import digest
from calibrant_flows.tracking.places import RunningUi, database_folder, database_name

_TIMEOUT_SECONDS = 4
"""How long a request may wait. A driver waits for its follower at the end, so a hung server costs it about this."""


@dataclass(frozen=True)
class Server:
    """A Prefect server, and what is needed to call it."""

    api_url: str
    database: str
    """A name that stands for its database, so that each record is mirrored there once."""
    credentials: str | None = None
    """As "user:password"."""
    api_key: str | None = None

    @classmethod
    def of(cls, ui: RunningUi) -> "Server":
        """Return the server of a running `calibrant ui`."""
        return cls(ui.api_url, ui.database, ui.credentials)

    @asynccontextmanager
    async def connect(self) -> AsyncIterator[tuple[PrefectClient, str]]:
        """Yield a client of this server, and the name of its database.

        The client never retries: with Prefect's retries, one call to a dead server blocks for over a minute.
        """
        with temporary_settings({PREFECT_CLIENT_MAX_RETRIES: 0}):
            client = PrefectClient(
                self.api_url,
                auth_string=self.credentials,
                api_key=self.api_key,
                httpx_settings={"timeout": _TIMEOUT_SECONDS},
            )
            async with client:
                yield client, self.database


def find_server() -> Server | None:
    """Return the server that Prefect's settings name, or else the user's UI on this machine, or else None."""
    settings = get_current_settings().api
    ui = RunningUi.here()
    if ui:
        # Settings that name the UI's own address mean the UI, with its password and its database.
        wanted_url = settings.url or ui.api_url
        if wanted_url.rstrip("/").replace("localhost", "127.0.0.1") == ui.api_url:
            return Server.of(ui)

    if settings.url is None:
        return None
    credentials = settings.auth_string.get_secret_value() if settings.auth_string else None
    api_key = settings.key.get_secret_value() if settings.key else None
    return Server(settings.url, digest(settings.url)[:12], credentials, api_key)


@asynccontextmanager
async def connect_embedded() -> AsyncIterator[tuple[PrefectClient, str]]:
    """Yield a client of a Prefect API inside this process, and the name of its database.

    That is the database that `calibrant ui` shows. No port is opened.
    """
    from prefect.server.api.server import create_app

    async with AsyncExitStack() as stack:
        with migration_lock():
            app = create_app(ephemeral=True)
            client = await stack.enter_async_context(PrefectClient(app))
        yield client, database_name()


@contextmanager
def migration_lock() -> Iterator[None]:
    """Hold the lock for starting a Prefect API on the user's database, waiting for it if need be.

    Two processes that set up the same new database would collide.
    """
    with (database_folder() / "migration.lock").open("a") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield
