"""The warning `emulator-error` for coarse runs: given when interpolating their curves may be off by half the noise.

A simulator that is given its coordinates returns curves at just those. Runs that were kept from before the
measurements' coordinates changed, or that come from another store, must be interpolated between them.
"""

from collections.abc import Mapping

import numpy as np

from calibrant import spelling
from calibrant.arrays import Array, thinned
from calibrant.checks.warning import ResultWarning
from calibrant.learn.problem import Problem
from calibrant.model.data.measurements import Case, Output, cases_of
from calibrant.model.errors.catalogue import errors_of
from calibrant.store.ledger import STATUS, Ledger, is_counted

# The limit on the errors' root sum of squares, in units of the noise. With independent noise, errors of that size can
# move a parameter by up to as many of its sds.
_TOLERATED_ERROR = 0.5
# Each case that is judged takes reading a run from the store.
_JUDGED_CASES = 20


def interpolation_warnings(problem: Problem, ledger: Ledger, values: Array) -> list[ResultWarning]:
    """Return the warning for the first output that interpolation may get wrong, or an empty list.

    It is judged on the oldest run of some cases (settings of the text controls), as the likeliest to have been made for
    other coordinates. The posterior's draws, `values` (draws, axes), give the level of an estimated noise.
    """
    judged_runs = thinned(_oldest_runs(problem, ledger), _JUDGED_CASES)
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
                return [_coarse_runs_warning(problem, output, size)]
    return []


def _oldest_runs(problem: Problem, ledger: Ledger) -> list[tuple[int, list[int]]]:
    """Return, for each case that has a finished run, the ledger's row of the oldest and the case's experiments."""
    done_rows = np.flatnonzero(is_counted(ledger) & (ledger[STATUS] == "done") & problem.level.has_run(ledger))
    oldest_row: dict[Case, int] = {}
    for row in done_rows.tolist():
        oldest_row.setdefault(problem.case_of_run(ledger.inputs(row)), row)

    cases = cases_of(problem.data.experiments)
    return [(oldest_row[case], experiments) for case, experiments in cases.items() if case in oldest_row]


def _coarse_runs_warning(problem: Problem, output: Output, size: float) -> ResultWarning:
    """Return the warning that interpolating an output may be off by `size` times its noise."""
    mend = f"Start again with {spelling.flag('fresh')}"
    if problem.has_table:
        mend += ", and without the table"
    message = (
        f"Kept runs were never given some of these coordinates, and interpolating '{output.name}' "
        f"may be off by {size:.1f} times its noise. {mend}."
    )
    return ResultWarning("emulator-error", message)


def interpolation_error(problem: Problem, run: Mapping[str, Array], output: Output, where: Array) -> Array:
    """Return the estimated error of interpolating one run's curve linearly to the coordinates `where`.

    `run` holds the run's stored outputs and coordinate by name. The error is on the output's transformed scale. It is
    zero at a stored point and follows a parabola between two. It is all zero if the run has no such curve.
    """
    if output.name not in run or run[output.name].ndim == 0:
        return np.zeros(len(where))
    coordinates, first_indices = np.unique(run[str(problem.data.coordinate)], return_index=True)
    curve = np.nan_to_num(output.forward(run[output.name][first_indices]), neginf=0)
    if len(coordinates) < 2:
        return np.zeros(len(where))

    widths = np.diff(coordinates)
    interval = np.clip(np.searchsorted(coordinates, where) - 1, 0, len(widths) - 1)
    position = np.clip((where - coordinates[interval]) / widths[interval], 0, 1)
    return np.asarray(4 * position * (1 - position) * _halfway_errors(widths, curve)[interval])


def _halfway_errors(widths: Array, curve: Array) -> Array:
    """Return the estimated error in the middle of each of a curve's intervals, from the larger curvature at its ends.

    For a smooth curve, a line over two intervals misses the point between them by four times what a line over one
    misses by. Coarse curves are not smooth, so this takes a half, not a quarter. A single interval has no curvature,
    and gets half of its rise.
    """
    rises = np.diff(curve)
    if len(widths) == 1:
        return np.asarray(np.abs(rises) / 2)

    # Half the second derivative at each point, with zeros at the curve's ends.
    slopes = rises / widths
    curvatures = np.abs(np.diff(slopes)) / (widths[1:] + widths[:-1])
    curvatures = np.pad(curvatures, 1)
    return np.asarray(np.maximum(curvatures[1:], curvatures[:-1]) * widths**2 / 2)
