"""What the pipeline asks of whoever runs its tasks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol


@dataclass(frozen=True)
class Lost:
    """Stands in for the result of a task that lost its worker too often."""

    times: int


class Executor(Protocol):
    def map(
        self,
        function: Callable[[Any, Any], Any],
        shared: Any,
        items: Sequence[Any],
        duration: Callable[[], float | None] | None = None,
    ) -> Iterator[list[tuple[int, Any]]]:
        """Call `function(shared, item)` for each item, and yield batches of (item's index, result).

        Batches come in any order, and empty ones come while waiting, so the caller can do timed chores.
        `duration` marks the tasks as simulator runs, and gives the seconds that one is now expected to take.
        """
        ...


class Inline:
    """Runs tasks in this process, one after another."""

    def map(
        self,
        function: Callable[[Any, Any], Any],
        shared: Any,
        items: Sequence[Any],
        duration: Callable[[], float | None] | None = None,
    ) -> Iterator[list[tuple[int, Any]]]:
        for index, item in enumerate(items):
            yield [(index, function(shared, item))]
