"""The environment variables under which Prefect runs. It reads them as it is imported, so they are set before that.

A *site's* server is one that the user's Prefect settings name. Its clients keep those settings, and the user's proxies.
Our *own* API, which is `calibrant ui` or the one inside a follower, takes none of either.
"""

import os
from pathlib import Path

from calibrant_flows.tracking.paths import calibrant_home, database_file, database_folder

_NO_PROXY = ("no_proxy", "NO_PROXY")
_USERS_NO_PROXY = "CALIBRANT_USERS_NO_PROXY"
"""Holds what the user's `no_proxy` was, while that is overruled."""


def keep_users_settings() -> None:
    """Switch Prefect's analytics off, and keep it from starting a server or opening the user's own database."""
    folder = database_folder()
    os.environ.update(
        DO_NOT_TRACK="1",
        PREFECT_SERVER_ANALYTICS_ENABLED="false",
        PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY="false",
        PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT="false",
        PREFECT_SERVER_EPHEMERAL_ENABLED="false",
        PREFECT_SERVER_REGISTER_BLOCKS_ON_START="false",
        PREFECT_SERVER_DATABASE_CONNECTION_URL=f"sqlite+aiosqlite:///{database_file()}",
        PREFECT_SERVER_MEMO_STORE_PATH=str(folder / "memo_store.toml"),
        PREFECT_SERVER_UI_STATIC_DIRECTORY=str(folder / "ui"),
    )


def drop_users_settings() -> None:
    """Set this process up for our own API, whatever the user's variables, profiles and files tell Prefect.

    This changes the working directory, since Prefect reads `.env`, `prefect.toml` and `pyproject.toml` there.
    """
    folder = database_folder()
    os.environ["CALIBRANT_HOME"] = str(calibrant_home().absolute())
    for name in list(os.environ):
        if name == "PREFECT_HOME" and os.environ[name]:  # It says where our database lies.
            os.environ[name] = str(Path(os.environ[name]).expanduser().absolute())
        elif name.upper().startswith("PREFECT_"):
            del os.environ[name]
    os.chdir(folder)

    keep_users_settings()
    os.environ.update(
        PREFECT_PROFILES_PATH=str(folder / "no-profiles.toml"),
        PREFECT_LOGGING_CONFIG_PATH=str(folder / "no-logging.yml"),
    )
    bypass_proxies()


def bypass_proxies() -> None:
    """Have this process and its children use no proxy, which would be sent the UI's password.

    Naming our own address alone would not do: a client fails as it is made if it does not know some proxy's kind.
    """
    os.environ.setdefault(_USERS_NO_PROXY, os.environ.get("no_proxy", os.environ.get("NO_PROXY", "")))
    os.environ.update(dict.fromkeys(_NO_PROXY, "*"))


def restore_proxies() -> None:
    """Undo `bypass_proxies` for all but our own address, so that the user's simulator has its proxies."""
    users = os.environ.pop(_USERS_NO_PROXY, None)
    if users is not None and users != "*":
        os.environ.update(dict.fromkeys(_NO_PROXY, f"{users},127.0.0.1".lstrip(",")))
