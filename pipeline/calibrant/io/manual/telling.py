"""Storing the results of manual runs. All of a call's are checked before any is stored.

Telling a result twice is harmless, so a call that was killed is simply made again.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from calibrant import spelling
from calibrant.arrays import Array
from calibrant.config.campaign import Campaign
from calibrant.errors import InputError
from calibrant.io.manual.asking import manual_program, owed_runs
from calibrant.io.manual.told import SAME_NUMBER, KnownRuns, Told
from calibrant.io.manual.told_folders import read_told_folders
from calibrant.io.manual.told_tables import read_told_table
from calibrant.simulators import jobs
from calibrant.simulators.call import RunPaths
from calibrant.simulators.process import process_for
from calibrant.simulators.simulator import FAILED_COLUMN
from calibrant.store.ledger import KEY, REASON, STATUS, Ledger, Outcome
from calibrant.store.store import Store


@dataclass(frozen=True)
class Receipt:
    """What came of one call. Each list holds the numbers of runs."""

    done: list[int]
    failed: list[int]
    replaced: list[int]
    """Those of the above that had another result before."""
    known: list[int]
    """Those that had been told before, with the same result."""
    blank: list[int]
    """Those that were named without a result, and are still pending."""
    owed: list[int]
    """All that the campaign still wants."""


def store_results(campaign: Campaign, store: Store, results: Path | pd.DataFrame, replace: bool) -> Receipt:
    """Store the results in a table or in a folder of runs' folders. If it raises `InputError`, none was stored.

    A result that differs from the stored one is refused, unless it is to `replace` that.
    """
    ledger = store.ledger
    known_runs = KnownRuns(campaign, ledger)
    try:
        if isinstance(results, Path) and results.is_dir():
            told = read_told_folders(known_runs, results)
        else:
            told = read_told_table(known_runs, results)
        by_row = _one_for_each_run(campaign, [result for result in told if not result.is_blank])
        contradicting = [row for row, result in by_row.items() if _contradicts_store(campaign, ledger, result)]
        if contradicting and not replace:
            raise _second_result_error(ledger, by_row[contradicting[0]])
        blanks = [result for result in told if result.is_blank and ledger[STATUS][result.run.row] == "pending"]
        if blanks and not by_row:
            raise InputError(
                f"{blanks[0].place}: run {blanks[0].run.row} has no result here, nor has any other. Add the outputs; "
                f"or mark a run that failed, by a column or a file '{FAILED_COLUMN}' with the reason."
            )
    except InputError as error:
        raise InputError(f"{error} Nothing was stored.") from None

    if contradicting:
        _withdraw(store, contradicting)
    new = [result for row, result in by_row.items() if ledger[STATUS][row] == "pending"]
    known_rows = [row for row in by_row if ledger[STATUS][row] != "pending"]
    _record(campaign, store, new)
    return Receipt(
        done=[result.run.row for result in new if not result.reason],
        failed=[result.run.row for result in new if result.reason],
        replaced=contradicting,
        known=known_rows,
        blank=[result.run.row for result in blanks if result.run.row not in by_row],
        owed=[run.row for run in owed_runs(campaign, ledger)],
    )


def _one_for_each_run(campaign: Campaign, told: Sequence[Told]) -> dict[int, Told]:
    """Return the results by row, in order. Raises `InputError` if two for one run differ."""
    by_row: dict[int, Told] = {}
    for result in sorted(told, key=lambda result: result.run.row):
        row = result.run.row
        first = by_row.setdefault(row, result)
        if not _agree(campaign, first.values, result.values):
            raise InputError(f"{result.place}: run {row} has another result at {first.place}. Remove one of the two.")
    return by_row


def _contradicts_store(campaign: Campaign, ledger: Ledger, result: Told) -> bool:
    """Say whether a run was told before, with another result."""
    row = result.run.row
    if ledger[STATUS][row] == "pending":
        return False
    stored = next(ledger.outputs([row])) if ledger[STATUS][row] == "done" else {}
    return not _agree(campaign, stored, result.values)


def _second_result_error(ledger: Ledger, result: Told) -> InputError:
    row = result.run.row
    reason = ledger[REASON][row].split("\n")[0]
    earlier = f"as failed before ({reason})" if reason else "before with a different result"
    return InputError(
        f"{result.place}: run {row} was told {earlier}. Leave it out; "
        f"or, if this one is right, tell it with {spelling.flag('replace')}."
    )


def _withdraw(store: Store, rows: list[int]) -> None:
    """Make some runs pending again, and mark any posterior that rests on them as out of date."""
    if "result" in store.attributes:
        store.annotate(result={**store.attributes["result"], "digest": ""})
    store.ledger.reopen(np.array(rows))


def _agree(campaign: Campaign, first: Mapping[str, Array], second: Mapping[str, Array]) -> bool:
    """Say whether two results of a run have the same outputs, to 12 digits. That of a failed run is empty."""
    if not first or not second:
        return not first and not second
    for name in (*campaign.simulator.outputs, campaign.data.coordinate):
        if name is None or name not in first or name not in second:
            continue
        if first[name].shape != second[name].shape:
            return False
        if not np.allclose(first[name], second[name], rtol=SAME_NUMBER, atol=0):
            return False
    return True


def _record(campaign: Campaign, store: Store, told: Sequence[Told]) -> None:
    """Keep the result files of the runs that came as folders, and then write all the outcomes into the ledger."""
    program = manual_program(campaign)
    outcomes = {}
    for result in told:
        run = result.run
        paths = RunPaths.of(store.layout, store.ledger[KEY][run.row])
        paths.archive.unlink(missing_ok=True)  # A call that was killed may have left one.
        if result.folder and program.keep != "failed":
            process_for(program).map(jobs.keep_results, [(paths, result.folder, run.given, run.coordinates)])
        # No tries marks a run that had no files to read, as it does one from a table of runs.
        tries = 1 if result.folder else 0
        outcomes[run.row] = Outcome(result.values, result.reason, tries=tries, simulator=program.digest, seed=run.seed)

    if any(result.values and not result.folder for result in told):
        # A table may hold a curve at a few points only, so that reading it elsewhere must be checked.
        store.annotate(interpolated=True)
    store.ledger.record(outcomes)
