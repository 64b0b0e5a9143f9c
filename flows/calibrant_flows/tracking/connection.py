"""Finding a Prefect API: the site's, the user's `calibrant ui`, or the user's database with no server at all."""

import fcntl
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from dataclasses import dataclass

from prefect.client.orchestration import PrefectClient
from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, get_current_settings, temporary_settings

from calibrant.hashing import digest
from calibrant_flows.tracking.places import RunningUi, database_folder, database_name

_TIMEOUT_SECONDS = 4


@dataclass(frozen=True)
class Server:
    api: str
    name: str
    """Stands for its database, so that each record is mirrored there once."""
    credentials: str | None = None
    key: str | None = None

    @classmethod
    def of(cls, ui: RunningUi) -> "Server":
        return cls(ui.api, ui.database, ui.credentials)

    @asynccontextmanager
    async def connected(self) -> AsyncIterator[tuple[PrefectClient, str]]:
        with temporary_settings({PREFECT_CLIENT_MAX_RETRIES: 0}):
            settings = {"timeout": _TIMEOUT_SECONDS}
            client = PrefectClient(self.api, auth_string=self.credentials, api_key=self.key, httpx_settings=settings)
            async with client:
                yield client, self.name


def find_server() -> Server | None:
    api, ui = get_current_settings().api, RunningUi.here()
    if ui and (api.url or ui.api).rstrip("/").replace("localhost", "127.0.0.1") == ui.api:
        return Server.of(ui)
    if api.url is None:
        return None
    secrets = (secret.get_secret_value() if secret else None for secret in (api.auth_string, api.key))
    return Server(api.url, digest(api.url)[:12], *secrets)


@asynccontextmanager
async def embedded() -> AsyncIterator[tuple[PrefectClient, str]]:
    """Prefect's API inside this process, on the database that `calibrant ui` shows. It opens no port."""
    from prefect.server.api.server import create_app

    async with AsyncExitStack() as stack:
        with migrating():
            client = await stack.enter_async_context(PrefectClient(create_app(ephemeral=True)))
        yield client, database_name()


@contextmanager
def migrating() -> Iterator[None]:
    """Two processes that set up the same new database would collide."""
    with (database_folder() / "migration.lock").open("a") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield
