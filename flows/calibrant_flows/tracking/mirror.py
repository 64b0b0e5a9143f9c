"""Bringing Prefect up to date with a store's attempts. It may be repeated, and cut short, at any point.

An attempt becomes a flow run, and each of its stages a task run. A cursor file beside the attempt says how much of it
one Prefect database has, so each pass sends what is new.
"""

import fcntl
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path
from uuid import UUID

import httpx
from prefect import Task, states
from prefect.client.orchestration import PrefectClient
from prefect.client.schemas.actions import ArtifactCreate, FlowRunCreate, LogCreate
from prefect.client.schemas.objects import State
from prefect.exceptions import ObjectNotFound

from calibrant.hashing import digest
from calibrant.store.attempts import Attempt, attempt_numbers, read_attempt
from calibrant.store.layout import Layout
from calibrant_flows.tracking.artifacts import Artifact, artifact_key, escape_markdown, failures_table, result_artifacts
from calibrant_flows.tracking.connection import Connection
from calibrant_flows.tracking.cursors import Cursor, cursor_path
from calibrant_flows.tracking.http_errors import is_item_rejected

_Message = tuple[float, int, str]
"""A log message's time, logging level and text."""

_MAX_REFRESH_SECONDS = 10
"""The pause between two refreshes of the progress card is a tenth of the attempt's age, up to this.

A refresh reads the store's list of runs and adds a line to the log, so a long campaign should not do it at each pass.
"""


async def mirror(connection: Connection, layout: Layout, up_to: int | None = None) -> bool:
    """Send Prefect what it lacks of the store's attempts: of all, or of those up to the number `up_to`.

    Return False, having sent nothing, if another process is mirroring this store there just now.

    It also works the other way: a flow run that was cancelled in the UI makes this ask the driver to stop.
    """
    instance_id = await connection.instance_id()
    numbers = [number for number in attempt_numbers(layout) if up_to is None or number <= up_to]
    paths = {number: cursor_path(layout, number, connection.database) for number in numbers}
    unfinished = [number for number, path in paths.items() if not _is_sent(Cursor.read(path), instance_id)]
    if not unfinished:
        return True

    with (layout.attempts / f"{connection.database}.lock").open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        except OSError:
            pass  # With no locks, the worst is a log line shown twice.

        errors = []
        for number in unfinished:
            try:
                await _mirror_attempt(connection.client, layout, number, paths[number], instance_id)
            except Exception as error:  # One attempt's trouble must not hide the later ones, unlike the server's.
                if isinstance(error, httpx.HTTPError) and not is_item_rejected(error):
                    raise
                errors.append(error)
        if errors:
            raise errors[-1]
    return True


def _is_sent(cursor: Cursor, instance_id: str) -> bool:
    return cursor.finished and cursor.instance_id == instance_id


async def _mirror_attempt(client: PrefectClient, layout: Layout, number: int, path: Path, instance_id: str) -> None:
    """Send what is new in one attempt, and save its cursor even if a request fails part of the way."""
    cursor = Cursor.read(path)
    attempt = read_attempt(layout, number)
    if not path.exists():  # It shows that this database is behind, even if no request ever works.
        cursor.write(path)

    before = replace(cursor)
    try:
        if attempt is None or not attempt.tracking:
            cursor.finished = True
        elif not _is_sent(cursor, instance_id):
            await _AttemptMirror(client, layout, attempt, cursor).send_updates()
        cursor.instance_id = instance_id
    finally:
        if cursor != before:
            cursor.write(path)


@contextmanager
def _unless_refused() -> Iterator[None]:
    """Pass over a detail that the server refuses for good, so that the flow run still gets its final state."""
    try:
        yield
    except Exception as error:
        if not is_item_rejected(error):
            raise


@dataclass
class _AttemptMirror:
    """One pass over one attempt. Each step moves the cursor on as soon as Prefect has taken what it sent."""

    client: PrefectClient
    layout: Layout
    attempt: Attempt
    cursor: Cursor

    async def send_updates(self) -> None:
        """Send the attempt's new stages, progress and messages; and its results and final state, if it has ended."""
        run_id = await self._find_or_create_flow_run()
        if self.cursor.finished:  # The database may have been replaced, but this one has it all too.
            return
        await self._send_stages(run_id)

        has_ended = self.attempt.status != "running"
        messages = self.attempt.messages[self.cursor.messages :]
        if has_ended or self._is_refresh_due():
            messages += await self._refresh_progress(run_id)
        if messages:
            await self._send_logs(run_id, messages)
            self.cursor.messages = len(self.attempt.messages)

        if has_ended:
            await self._finish(run_id)

    async def _find_or_create_flow_run(self) -> UUID:
        """Return the id of the attempt's flow run, which is created if Prefect has none.

        If the UI's Cancel button has been pressed on it, this also asks the driver to stop.
        """
        known_id = self.cursor.flow_run or self.attempt.flow_run
        if known_id:
            with suppress(ObjectNotFound):
                run = await self.client.read_flow_run(UUID(known_id))
                if run.state and run.state.is_cancelling() and self.attempt.status == "running":
                    self.layout.cancel_request.touch()
                self.cursor.flow_run = known_id
                return run.id
            self.cursor.reset()  # Someone deleted the flow run, or the whole database.

        method = self.attempt.method
        creation = FlowRunCreate(
            flow_id=await self.client.create_flow_from_name(f"calibrant-{method}"),
            name=self.attempt.name,
            parameters={"campaign": str(self.layout.root.with_suffix(".toml")), "driver": str(self.attempt.process)},
            tags=["calibrant"],
            state=states.to_state_create(states.Running()),
            # A request whose answer was lost may still have made the run. The client's own method takes no such key.
            idempotency_key=digest(self.attempt.number, self.attempt.started, self.attempt.process),
        )
        body = creation.model_dump(mode="json", exclude_unset=True)
        response = await self.client.request("POST", "/flow_runs/", json=body)
        self.cursor.flow_run = str(response.json()["id"])
        return UUID(self.cursor.flow_run)

    async def _send_stages(self, run_id: UUID) -> None:
        """Create a task run for each new stage, and give those of the stages that are over their final state."""
        cursor = self.cursor
        for index in range(cursor.stages_ended, len(self.attempt.stages)):
            stage = self.attempt.stages[index]
            if cursor.task_run is None:
                # Numbered stages, such as "round 1" and "round 2", are runs of the same task.
                task = Task(_nothing, name=stage.name.rstrip("0123456789 "))
                task_run = await self.client.create_task_run(
                    task, run_id, dynamic_key=str(index), name=stage.name, state=states.Running()
                )
                cursor.task_run = str(task_run.id)

            if stage.ended is None and self.attempt.status == "running":
                return

            if stage.ended:
                state: State = states.Completed(message=f"{stage} ({stage.ended - stage.started:.1f} s)")
            else:
                state = _final_state(self.attempt)  # The attempt ended in the middle of this stage.
            with _unless_refused():
                await self.client.set_task_run_state(UUID(cursor.task_run), state, force=True)
            cursor.task_run = None
            cursor.stages_ended = index + 1

    def _is_refresh_due(self) -> bool:
        """Return whether the progress card has gone long enough without a refresh."""
        now = time.time()
        attempt_age = now - self.attempt.started
        pause = min(_MAX_REFRESH_SECONDS, attempt_age / 10)
        return now - self.cursor.refreshed > pause

    async def _refresh_progress(self, run_id: UUID) -> list[_Message]:
        """Update the progress card and the table of failed runs, if the latest stage or the status has changed.

        Cards show no figure, so this returns a message to log as well, if the stage has not ended.
        """
        cursor = self.cursor
        cursor.refreshed = time.time()
        if not self.attempt.stages:
            return []
        stage = self.attempt.stages[-1]
        line = str(stage) + self.attempt.status
        if line == cursor.line:
            return []

        if self.attempt.status == "complete":
            card = Artifact("progress", "progress", 100.0, "complete")
        else:
            percent = 100 * stage.done / (stage.total or 1)
            card = Artifact("progress", "progress", percent, escape_markdown(str(stage)))
        cursor.progress_card = await self._send_artifact(run_id, card, cursor.progress_card)

        failures = failures_table(self.layout)
        if failures:
            cursor.failures_table = await self._send_artifact(run_id, failures, cursor.failures_table)
        cursor.line = line

        if stage.ended:
            return []
        return [(self.attempt.updated, logging.INFO, str(stage))]

    async def _send_logs(self, run_id: UUID, messages: list[_Message]) -> None:
        """Add the messages to the flow run's log, each with the time at which the driver wrote it."""
        logs = []
        for seconds, level, text in messages:
            timestamp = datetime.fromtimestamp(seconds, UTC)
            logs.append(LogCreate(name="calibrant", level=level, message=text, timestamp=timestamp, flow_run_id=run_id))
        with _unless_refused():
            await self.client.create_logs(logs)

    async def _finish(self, run_id: UUID) -> None:
        """Send the results of an attempt that has ended, if it is complete, and set its flow run's final state."""
        if self.attempt.status == "complete":
            for artifact in islice(result_artifacts(self.layout, self.attempt), self.cursor.results, None):
                await self._send_artifact(run_id, artifact)
                self.cursor.results += 1

        # A flow run that `calibrant serve` started sets its own state, unless it died with its driver.
        is_served = self.cursor.flow_run == self.attempt.flow_run
        if not is_served or self.attempt.status == "killed":
            await self.client.set_flow_run_state(run_id, _final_state(self.attempt), force=True)
        self.cursor.finished = True

    async def _send_artifact(self, run_id: UUID, artifact: Artifact, existing_id: str | None = None) -> str | None:
        """Update the artifact with `existing_id`; or create one, if there is none such. Return its id, unless refused.

        This uses plain requests: the client's own methods also send an event, and start an open server to receive it.
        """
        if existing_id:
            change = {"data": artifact.data, "description": artifact.description}
            with _unless_refused():
                await self.client.request("PATCH", "/artifacts/{id}", path_params={"id": existing_id}, json=change)
                return existing_id

        creation = ArtifactCreate(
            type=artifact.kind,
            key=artifact_key(self.attempt.name, artifact.label),
            data=artifact.data,
            description=artifact.description,
            flow_run_id=run_id,
        )
        with _unless_refused():
            response = await self.client.request("POST", "/artifacts/", json=creation.model_dump(mode="json"))
            return str(response.json()["id"])
        return None


def _final_state(attempt: Attempt) -> State:
    """Return the Prefect state that stands for the way in which an attempt has ended."""
    message = attempt.error or None
    match attempt.status:
        case "complete":
            return states.Completed(message=message)
        case "handed-over":
            return states.Completed(name="HandedOver", message="Another job carries on.")
        case "waiting":
            return states.Completed(name="Waiting", message="`calibrant ask` lists the runs that are owed.")
        case "failed":
            return states.Failed(message=message)
        case "interrupted":
            return states.Cancelled(message=message)
        case "killed":
            return states.Crashed(message="The driver died. `calibrant resume` carries on.")
    raise KeyError(attempt.status)


def _nothing() -> None:
    """Do nothing. Prefect needs a function for each task, but the work itself is the driver's."""
