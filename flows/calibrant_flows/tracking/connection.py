"""Connecting to a Prefect API: the site's, the user's `calibrant ui`, or our database with no server at all."""

import fcntl
import sqlite3
import uuid
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, closing, contextmanager, suppress
from dataclasses import dataclass

from prefect.client.orchestration import PrefectClient
from prefect.client.schemas.actions import VariableCreate
from prefect.exceptions import ObjectAlreadyExists, PrefectHTTPStatusError
from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, temporary_settings

from calibrant_flows.tracking.http_errors import refuse_to_wait_for_maintenance
from calibrant_flows.tracking.paths import database_file, database_folder, database_name
from calibrant_flows.tracking.servers import Server

_TIMEOUT_SECONDS = 4
"""How long a request may wait. A driver waits for its follower at the end, so a hung server costs it about this."""

_ID_VARIABLE = "calibrant_database"
"""The Prefect variable in which our own database keeps a random name."""


@dataclass
class Connection:
    """A client, and what tells the database behind it from others."""

    client: PrefectClient
    database: str
    """A name for the database's place, so that each record is mirrored there once."""
    is_ours: bool
    _instance_id: str | None = None

    async def instance_id(self) -> str:
        """Return a name that our database is given when it is new, so that one which replaces it is noticed.

        It is empty for a site's, where we add nothing but runs, and where old ones may be deleted on purpose.
        """
        if self._instance_id is None and self.is_ours:
            variable = await self.client.read_variable_by_name(_ID_VARIABLE)
            if variable is None:
                with suppress(ObjectAlreadyExists, PrefectHTTPStatusError):  # Another process may be quicker.
                    await self.client.create_variable(VariableCreate(name=_ID_VARIABLE, value=uuid.uuid4().hex))
                variable = await self.client.read_variable_by_name(_ID_VARIABLE)
            self._instance_id = str(variable.value) if variable else None
        return self._instance_id or ""


@asynccontextmanager
async def connect(server: Server) -> AsyncIterator[Connection]:
    """Connect to a server. The client never retries: with Prefect's retries, a dead server blocks for over a minute."""
    settings = {
        "timeout": _TIMEOUT_SECONDS,
        "trust_env": not server.is_ours,
        "event_hooks": {"response": [refuse_to_wait_for_maintenance]},
    }
    with temporary_settings({PREFECT_CLIENT_MAX_RETRIES: 0}):
        client = PrefectClient(
            server.api_url, auth_string=server.credentials, api_key=server.api_key, httpx_settings=settings
        )
        async with client:
            yield Connection(client, server.database, server.is_ours)


@asynccontextmanager
async def connect_embedded() -> AsyncIterator[Connection]:
    """Connect to a Prefect API inside this process, on the database that `calibrant ui` shows. No port is opened."""
    from prefect.server.api.server import create_app

    async with AsyncExitStack() as stack:
        with starting_our_api():
            app = create_app(ephemeral=True)
            client = await stack.enter_async_context(PrefectClient(app))
        yield Connection(client, database_name(), is_ours=True)


@contextmanager
def starting_our_api() -> Iterator[None]:
    """Hold the lock for starting a Prefect API on our database, since two that set up a new one would collide.

    A database that is damaged is removed. It only mirrors the stores, and is filled from them again.
    """
    with (database_folder() / "migration.lock").open("a") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        if _is_damaged():
            for part in database_folder().glob(f"{database_file().name}*"):
                part.unlink()
        yield


def _is_damaged() -> bool:
    """Say whether our database's file is there, but is no whole SQLite database."""
    if not database_file().exists():
        return False
    try:
        with closing(sqlite3.connect(database_file())) as database:
            database.execute("SELECT count(*) FROM sqlite_master")
    except sqlite3.DatabaseError as error:
        return error.sqlite_errorcode in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
    return False
