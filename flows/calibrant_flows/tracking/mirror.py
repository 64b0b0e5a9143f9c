"""Bringing Prefect up to date with a store's attempts. It may be repeated, and cut short, at any point."""

import fcntl
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from pathlib import Path
from uuid import UUID

from prefect import Flow, Task, states
from prefect.client.orchestration import PrefectClient
from prefect.client.schemas.actions import ArtifactCreate, LogCreate
from prefect.client.schemas.objects import State
from prefect.exceptions import ObjectNotFound

from calibrant.store.attempts import Attempt, attempt_numbers, read_attempt
from calibrant.store.files import read_json, write_json
from calibrant.store.layout import Layout
from calibrant_flows.tracking import artifacts

_ENDS: dict[str, Callable[..., State]] = {
    "complete": states.Completed,
    "handed-over": lambda message: states.Completed(name="HandedOver", message="Another job carries on."),
    "failed": states.Failed,
    "interrupted": states.Cancelled,
    "killed": lambda message: states.Crashed(message="The driver died. `calibrant resume` carries on."),
}
_REFRESH_SECONDS = 10


@dataclass
class Cursor:
    """How much of an attempt one Prefect database has."""

    flow_run: str | None = None
    task_run: str | None = None
    stages_ended: int = 0
    messages: int = 0
    progress_card: str | None = None
    failures_table: str | None = None
    line: str = ""
    refreshed: float = 0.0
    finished: bool = False


async def mirror(client: PrefectClient, database: str, layout: Layout, up_to: int | None = None) -> bool:
    """Returns False if another process is doing it just now."""
    paths = {n: layout.attempts / f"{n:06d}.{database}.cursor" for n in attempt_numbers(layout) if n <= (up_to or n)}
    todo = [number for number, path in paths.items() if not (read_json(path) or {}).get("finished")]
    if not todo:
        return True
    with (layout.attempts / f"{database}.lock").open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        except OSError:
            pass  # With no locks, the worst is a log line shown twice.
        for number in todo:
            await _mirror_attempt(client, layout, number, paths[number])
    return True


async def _mirror_attempt(client: PrefectClient, layout: Layout, number: int, path: Path) -> None:
    cursor, attempt = Cursor(**read_json(path) or {}), read_attempt(layout, number)
    before = asdict(cursor)
    try:
        if attempt is None or not attempt.tracking:
            cursor.finished = True
        elif not cursor.finished:
            await _Mirror(client, layout, attempt, cursor).advance()
    finally:
        if asdict(cursor) != before:
            write_json(path, asdict(cursor), durable=False)


@dataclass
class _Mirror:
    client: PrefectClient
    layout: Layout
    attempt: Attempt
    cursor: Cursor

    async def advance(self) -> None:
        attempt, cursor = self.attempt, self.cursor
        run = await self._flow_run()
        await self._stages(run)
        lines = list(attempt.messages[cursor.messages :])
        ended = attempt.status != "running"
        if ended or time.time() - cursor.refreshed > min(_REFRESH_SECONDS, (time.time() - attempt.started) / 10):
            lines += await self._refresh(run)
        if lines:
            await self.client.create_logs(
                LogCreate(
                    name="calibrant",
                    level=level,
                    message=text,
                    timestamp=datetime.fromtimestamp(when, UTC),
                    flow_run_id=run,
                )
                for when, level, text in lines
            )
            cursor.messages = len(attempt.messages)
        if ended:
            for kind, key, data in artifacts.results(self.layout, attempt) if attempt.status == "complete" else ():
                await self._put(run, None, kind, key, data)
            # A served flow sets its own state, unless it died with its driver.
            if cursor.flow_run != attempt.flow_run or attempt.status == "killed":
                await self.client.set_flow_run_state(run, self._end(), force=True)
            cursor.finished = True

    async def _flow_run(self) -> UUID:
        attempt, cursor = self.attempt, self.cursor
        if known := cursor.flow_run or attempt.flow_run:
            with suppress(ObjectNotFound):
                run = await self.client.read_flow_run(UUID(known))
                if run.state and run.state.is_cancelling() and attempt.status == "running":
                    self.layout.cancel_request.touch()  # The UI's Cancel button.
                cursor.flow_run = known
                return run.id
            vars(cursor).update(asdict(Cursor()))  # Someone deleted it, or the whole database.
        run = await self.client.create_flow_run(
            Flow(
                _nothing,
                name=f"calibrant-{attempt.method}",
                description=f"Calibration by the method '{attempt.method}'.",
            ),
            name=attempt.name,
            parameters={"campaign": str(self.layout.root.with_suffix(".toml")), "driver": str(attempt.process)},
            tags=["calibrant"],
            state=states.Running(),
        )
        cursor.flow_run = str(run.id)
        return run.id

    async def _stages(self, run: UUID) -> None:
        cursor = self.cursor
        for index, stage in list(enumerate(self.attempt.stages))[cursor.stages_ended :]:
            if cursor.task_run is None:
                task = Task(_nothing, name=stage.name.rstrip("0123456789 "))
                made = await self.client.create_task_run(task, run, str(index), name=stage.name, state=states.Running())
                cursor.task_run = str(made.id)
            if stage.ended is None and self.attempt.status == "running":
                return
            state = (
                states.Completed(message=f"{stage} ({stage.ended - stage.started:.1f} s)")
                if stage.ended
                else self._end()
            )
            await self.client.set_task_run_state(UUID(cursor.task_run), state, force=True)
            cursor.task_run, cursor.stages_ended = None, index + 1

    async def _refresh(self, run: UUID) -> list[tuple[float, int, str]]:
        """Update the progress card and the table of failures. Cards show no figure, so return a log line too."""
        cursor, stage = self.cursor, self.attempt.stages[-1] if self.attempt.stages else None
        cursor.refreshed = time.time()
        if stage is None or (line := str(stage) + self.attempt.status) == cursor.line:
            return []
        percent = 100.0 if self.attempt.status == "complete" else 100 * stage.done / (stage.total or 1)
        cursor.progress_card = await self._put(
            run,
            cursor.progress_card,
            "progress",
            "progress",
            percent,
            "complete" if self.attempt.status == "complete" else artifacts.escaped(str(stage)),
        )
        if failures := artifacts.failures(self.layout):
            cursor.failures_table = await self._put(run, cursor.failures_table, "table", "failed-runs", failures)
        cursor.line = line
        return [] if stage.ended else [(self.attempt.updated, 20, str(stage))]

    async def _put(
        self, run: UUID, known: str | None, kind: str, key: str, data: object, about: str | None = None
    ) -> str:
        """By plain requests: the client's own methods also send an event, and start an open server to receive it."""
        if known:
            change = {"data": data, "description": about}
            await self.client.request("PATCH", "/artifacts/{id}", path_params={"id": known}, json=change)
            return known
        key = artifacts.key(self.attempt.name, key)
        artifact = ArtifactCreate(type=kind, key=key, data=data, description=about, flow_run_id=run)
        response = await self.client.request("POST", "/artifacts/", json=artifact.model_dump(mode="json"))
        return str(response.json()["id"])

    def _end(self) -> State:
        return _ENDS[self.attempt.status](message=self.attempt.error or None)


def _nothing() -> None:
    """Prefect names flows and tasks after a function. The work itself is the driver's."""
