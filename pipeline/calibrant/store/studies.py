"""What `predict`, `answer` and `suggest` last found, kept for the report. Losing it loses no run."""

from contextlib import suppress
from typing import Any

from calibrant.hashing import digest
from calibrant.store.files import read_json, write_json
from calibrant.store.store import Store


def save_study(store: Store, name: str, content: Any) -> None:
    """Keep some JSON beside the store's present posterior. It takes no lock, and a read-only store keeps none."""
    with suppress(OSError):
        store.layout.studies.mkdir(exist_ok=True)
        write_json(store.layout.studies / f"{name}.json", {"posterior": _posterior(store), "content": content})


def read_study(store: Store, name: str) -> Any:
    """Return what was kept under a name, or None unless that was for the present posterior."""
    kept = read_json(store.layout.studies / f"{name}.json")
    return kept["content"] if kept and kept["posterior"] == _posterior(store) else None


def _posterior(store: Store) -> str:
    result = store.attributes.get("result", {})
    return digest(result.get("digest"), [statistics["mean"] for statistics in result.get("parameters", {}).values()])
