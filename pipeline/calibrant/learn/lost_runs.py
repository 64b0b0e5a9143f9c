"""Counting the runs that a method of whole parameter sets could not learn from.

A run is *unusable* if it finished, but its values cannot be compared with the measurements: as when they have no
logarithm. It counts as failed everywhere, while the store keeps its values, which may serve after an edit.
"""

from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.learn.stored_sets import StoredSets
from calibrant.simulators.outputs import RunFailure
from calibrant.store.ledger import REASON, STATUS, Ledger


class LostRuns(NamedTuple):
    """The failed and the unusable runs among those that have ended."""

    reasons: list[str]
    """One for each of them."""
    unusable: dict[int, str]
    """The reason of each unusable run, by its row in the ledger."""
    ended_count: int


def find_lost_runs(stored_sets: StoredSets, ledger: Ledger, rows: Array) -> LostRuns:
    """Go through the runs at the ledger's `rows` (sets, settings), in which −1 stands for a run that is not planned."""
    setting_of_row = {int(row): setting for (_, setting), row in np.ndenumerate(rows) if row >= 0}
    planned = np.array(sorted(setting_of_row), dtype=int)
    done = planned[ledger[STATUS][planned] == "done"]
    failed = planned[ledger[STATUS][planned] == "failed"]

    unusable = {}
    for row, run in zip(done.tolist(), ledger.outputs(done), strict=True):
        try:
            _require_usable(stored_sets, setting_of_row[row], run)
        except RunFailure as failure:
            unusable[row] = str(failure)

    reasons = [*ledger[REASON][failed].tolist(), *unusable.values()]
    return LostRuns(reasons, unusable, len(done) + len(failed))


def _require_usable(stored_sets: StoredSets, setting: int, run: dict[str, Array]) -> None:
    """Raise `RunFailure` unless a run, made at the setting of the controls with this index, is usable."""
    comparison = stored_sets.comparison
    simulated = np.ones(comparison.sweep.size)  # The other settings' places keep a value that is usable.
    comparison.sweep.settings[setting].read(run, simulated)

    by_output = comparison.by_output(simulated[None])
    for output, _ in stored_sets.problem.data.observed:
        output.require_logarithm(by_output[output.name])
        with np.errstate(over="ignore"):
            sum_of_squares = np.sum(by_output[output.name] ** 2)
        if not np.isfinite(sum_of_squares):
            raise RunFailure(f"'{output.name}' is too large to compare with the measurements")
