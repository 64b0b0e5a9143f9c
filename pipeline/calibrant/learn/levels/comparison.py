"""Whether a cheap level of the simulator follows a finer one, judged on *pairs*: runs of both at the same inputs."""

from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array
from calibrant.learn.emulator.training import CaseRuns
from calibrant.learn.problem import Problem
from calibrant.simulators.fidelity import Level
from calibrant.store.ledger import PURPOSE, Ledger

# Only the latest pairs of each case are compared, since every two of them give a change.
_MOST_PAIRS = 30
# Of the changes' relative errors this quantile counts, so that two wild pairs among seven do not decide.
_QUANTILE = 0.4


@dataclass(frozen=True)
class Comparison:
    """What the pairs show of the measured outputs."""

    pairs: int
    """How many gave them at both levels."""
    failures: int
    """How many gave them at the finer level alone."""
    slopes: dict[str, float]
    """For each output, the factor from its changes between runs at the cheap level to those at the finer one."""
    unexplained: float
    """The share of a typical change at the finer level that this misses."""


def paired_rows(cheap: CaseRuns, fine: CaseRuns) -> Array:
    """Return the ledger's rows (pairs, 2) of the pairs whose cheap run has ended, and whose fine one has finished."""
    row_at: dict[tuple[float, ...], int] = {}
    for runs in (cheap.failed, cheap.done):
        row_at |= dict(zip(map(tuple, runs.values.tolist()), runs.rows.tolist(), strict=True))
    places = zip(map(tuple, fine.done.values.tolist()), fine.done.rows.tolist(), strict=True)
    pairs = [(row_at[place], row) for place, row in places if place in row_at]
    return np.reshape(pairs, (-1, 2)).astype(int)


def compare(problem: Problem, ledger: Ledger, cheaper: Level, finer: Level, purpose: str | None = None) -> Comparison:
    """Return how well one level follows another: in all pairs, or in those whose finer run has some `purpose`.

    Medians are used throughout, after Theil and Sen.
    """
    changes: dict[str, list[tuple[Array, Array]]] = {output.name: [] for output, _ in problem.data.measured}
    pair_count = 0
    failure_count = 0
    for case in problem.cases:
        cheap = CaseRuns.read(problem.at(cheaper), ledger, case)
        fine = CaseRuns.read(problem.at(finer), ledger, case)
        pairs = paired_rows(cheap, fine)
        if purpose:
            pairs = pairs[ledger[PURPOSE][pairs[:, 1]] == purpose]
        pairs = pairs[-_MOST_PAIRS:]
        at_cheap = measured_curves(cheap.among(pairs[:, 0]))
        at_fine = measured_curves(fine.among(pairs[:, 1]))
        judged = [(cheap_row, fine_row) for cheap_row, fine_row in pairs.tolist() if fine_row in at_fine]
        usable = [(at_cheap[cheap_row], at_fine[fine_row]) for cheap_row, fine_row in judged if cheap_row in at_cheap]
        pair_count += len(usable)
        failure_count += len(judged) - len(usable)

        for index, (cheap_run, fine_run) in enumerate(usable):
            for other_cheap, other_fine in usable[:index]:
                for name in fine_run:
                    changes[name].append((cheap_run[name] - other_cheap[name], fine_run[name] - other_fine[name]))

    slopes = {}
    errors = []
    for name, of_output in changes.items():
        slopes[name], of_changes = _slope_and_errors(of_output)
        errors += of_changes
    return Comparison(pair_count, failure_count, slopes, float(np.quantile(errors or [0], _QUANTILE)))


def measured_curves(runs: CaseRuns) -> dict[int, dict[str, Array]]:
    """Return by their rows the runs that give every measured output, with each at its measured coordinates."""
    curves: dict[int, dict[str, Array]] = {row: {} for row in runs.done.rows.tolist()}
    unusable: set[int] = set()
    for output, measured in runs.problem.data.measured:
        is_of_case = np.isin(measured.experiment, runs.problem.cases[runs.case])
        if is_of_case.any():
            coordinates = None if measured.coordinate is None else np.unique(measured.coordinate[is_of_case])
            observed, left_out = runs.observed(output, coordinates)
            unusable |= set(left_out)
            for row, curve in zip([row for row in curves if row not in left_out], observed, strict=True):
                curves[row][output.name] = curve
    return {row: outputs for row, outputs in curves.items() if row not in unusable}


def _slope_and_errors(changes: list[tuple[Array, Array]]) -> tuple[float, list[float]]:
    """Return the median slope from the cheap changes to the fine ones, and the share of each that it misses."""
    varying = [(cheap, fine) for cheap, fine in changes if fine.any()]
    slopes = []
    for cheap, fine in varying:
        size = np.hypot.reduce(np.abs(cheap))  # Squares might overflow.
        if size > 0:
            slopes.append(float(cheap / size @ fine / size))
    slope = float(np.median(slopes or [1]))
    errors = [np.hypot.reduce(np.abs(fine - slope * cheap)) / np.hypot.reduce(np.abs(fine)) for cheap, fine in varying]
    return slope, errors
