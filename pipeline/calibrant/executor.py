"""The interface through which the pipeline has its tasks run, so that it need not import Dask."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol


@dataclass(frozen=True)
class Lost:
    """Stands in for the result of a task that lost its worker too often."""

    times: int
    """How often it lost its worker."""


class Executor(Protocol):
    """Runs tasks: on a pool of workers, or in this process."""

    def map(
        self,
        function: Callable[[Any, Any], Any],
        shared: Any,
        items: Sequence[Any],
        duration: Callable[[], float | None] | None = None,
    ) -> Iterator[list[tuple[int, Any]]]:
        """Call `function(shared, item)` for each item, and yield batches of (item's index, result).

        Batches come in any order, and empty ones come while waiting, so the caller can do timed chores. The result of
        a task that lost its worker too often is a `Lost`. Items that the caller appends between batches are done too.

        Passing `duration` marks the tasks as simulator runs. It returns the seconds that a run is expected to take at
        present, or None if that is not known.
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
        """Call `function(shared, item)` for each item in turn, and yield each (index, result) as a batch of one."""
        for index, item in enumerate(items):
            yield [(index, function(shared, item))]
