"""The warning `emulator-error` for coarse runs: given when interpolating their curves may be off by half the noise.

A simulator may return its curves at steps of its own. One that is given its coordinates returns them at just those, but
its runs may have been kept from before the measurements' coordinates changed, or come from another store.
"""

from collections.abc import Mapping

import numpy as np

from calibrant import spelling
from calibrant.arrays import Array, thinned
from calibrant.checks.warning import ResultWarning
from calibrant.learn.problem import Problem
from calibrant.model.data.measurements import Case, Output, cases_of
from calibrant.model.errors.catalogue import errors_of
from calibrant.simulators.coordinates.interpolation import interpolated
from calibrant.store.columns import Column
from calibrant.store.ledger import STATUS, Ledger, is_counted

# The limit on the errors' root sum of squares, in units of the noise. With independent noise, errors of that size can
# move a parameter by up to as many of its sds.
_TOLERATED_ERROR = 0.5
# Each case that is judged takes reading a run from the store.
_JUDGED_CASES = 20
_MOST_RUNS_SEARCHED = 1000


def interpolation_warnings(problem: Problem, ledger: Ledger, values: Array, were_kept: bool) -> list[ResultWarning]:
    """Return the warning for the first output that interpolation may get wrong, or an empty list.

    It is judged on one run of some cases (settings of the text controls): the oldest if some `were_kept` from other
    coordinates, and else the nearest to the posterior's draws, `values` (draws, axes).
    """
    judged_runs = thinned(_runs_to_judge(problem, ledger, None if were_kept else values), _JUDGED_CASES)
    for output, measured in problem.data.measured:
        if measured.coordinate is None or output.spectrum or output is problem.data.identified:
            continue

        sds = errors_of(measured, problem.prior).sds_at_measurements(values.mean(axis=0, keepdims=True))
        for row, experiments in judged_runs:
            in_case = np.isin(measured.experiment, experiments)
            run = next(ledger.outputs([row]))
            errors = interpolation_error(problem, run, output, measured.coordinate[in_case])
            size = float(np.linalg.norm(errors / sds[in_case]))
            if size > _TOLERATED_ERROR:
                return [_coarse_runs_warning(problem, output, size, were_kept)]
    return []


def _runs_to_judge(problem: Problem, ledger: Ledger, draws: Array | None) -> list[tuple[int, list[int]]]:
    """Return for each case that has a finished run its experiments, after the row of the nearest or else the oldest."""
    done_rows = np.flatnonzero(is_counted(ledger) & (ledger[STATUS] == "done") & problem.level.has_run(ledger))
    if draws is not None:
        names = problem.prior.parameters
        parameters = np.column_stack([ledger[Column("input", name, "number")][done_rows] for name in names])
        offsets = (parameters - draws[:, : len(names)].mean(axis=0)) / (draws[:, : len(names)].std(axis=0) + 1e-100)
        done_rows = done_rows[np.argsort(np.abs(offsets).max(axis=1, initial=0))][:_MOST_RUNS_SEARCHED]
    first_row: dict[Case, int] = {}
    for row in done_rows.tolist():
        first_row.setdefault(problem.case_of_run(ledger.inputs(row)), row)

    cases = cases_of(problem.data.experiments)
    return [(first_row[case], experiments) for case, experiments in cases.items() if case in first_row]


def _coarse_runs_warning(problem: Problem, output: Output, size: float, were_kept: bool) -> ResultWarning:
    """Return the warning that interpolating an output may be off by `size` times its noise."""
    if not were_kept:
        message = (
            f"The simulator's steps of '{problem.data.coordinate}' are too coarse: interpolating '{output.name}' "
            f"between them may be off by {size:.1f} times its noise. Have it return finer steps, or the measured ones."
        )
        return ResultWarning("emulator-error", message)
    mend = f"Start again with {spelling.flag('fresh')}"
    if problem.has_table:
        mend += ", and without the table"
    message = (
        f"Kept runs were never given some of these coordinates, and interpolating '{output.name}' "
        f"may be off by {size:.1f} times its noise. {mend}."
    )
    return ResultWarning("emulator-error", message)


def interpolation_error(problem: Problem, run: Mapping[str, Array], output: Output, where: Array) -> Array:
    """Return the estimated error of interpolating one run's curve to the coordinates `where`.

    `run` holds the run's stored outputs and coordinate by name. The error is on the output's transformed scale. It is
    all zero if the run has no such curve.
    """
    if output.name not in run or run[output.name].ndim == 0:
        return np.zeros(len(where))
    values, errors = interpolated(where, run[str(problem.data.coordinate)], run[output.name])
    with np.errstate(all="ignore"):
        return np.asarray(np.nan_to_num(output.forward(values + errors) - output.forward(values), posinf=0))
