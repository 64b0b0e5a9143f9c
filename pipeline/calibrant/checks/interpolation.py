"""Runs so coarse that interpolating their curves may be off by half the noise: wider noise, and `emulator-error`.

A simulator may return its curves at steps of its own. One that is given its coordinates returns them at just those, but
its runs may have been kept from before the measurements' coordinates changed, or come from another store.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from calibrant import spelling
from calibrant.arrays import Array
from calibrant.checks.warning import ResultWarning
from calibrant.learn.problem import Problem
from calibrant.model.data.measurements import Case, Output, cases_of, coordinate_or_zeros
from calibrant.model.errors.catalogue import errors_of
from calibrant.simulators.coordinates.interpolation import interpolated
from calibrant.store.columns import Column
from calibrant.store.ledger import STATUS, Ledger, is_counted

# The limit on the errors' root sum of squares, in units of the noise. With independent noise, errors of that size can
# move a parameter by up to as many of its sds.
_TOLERATED_ERROR = 0.5
_MOST_RUNS_SEARCHED = 1000


def interpolation_warnings(problem: Problem, ledger: Ledger, values: Array, were_kept: bool) -> list[ResultWarning]:
    """Return the warning for the first output that interpolation may get wrong, or an empty list."""
    for output, errors in _errors_that_matter(problem, ledger, values, were_kept):
        return [_coarse_runs_warning(problem, output, float(np.linalg.norm(errors)), were_kept)]
    return []


def noise_factors(problem: Problem, ledger: Ledger, values: Array) -> dict[str, Array]:
    """Return, for each output that needs it, the factors by which its noise takes in the error of interpolation.

    Errors of the sizes eᵢ, in units of the noise, may all pull one way. The variances eᵢ Σⱼ eⱼ bound their pull along
    any direction, whatever their signs.
    """
    factors = {}
    for output, errors in _errors_that_matter(problem, ledger, values, were_kept=False):
        if _can_widen(output):
            factors[output.name] = np.sqrt(1 + errors * errors.sum())
    return factors


def _can_widen(output: Output) -> bool:
    """Say whether an output's noise has an sd for each value."""
    assert output.measured is not None
    noise = output.measured.noise
    return not noise.is_of_counts and bool(noise.sd.all())


def _errors_that_matter(
    problem: Problem, ledger: Ledger, values: Array, were_kept: bool
) -> Iterator[tuple[Output, Array]]:
    """Yield each output that interpolation may get wrong, with the error at its measured values in units of the noise.

    That is judged on one run of each case (setting of the text controls): the oldest if some `were_kept` from other
    coordinates, and else the nearest to the posterior's draws, `values` (draws, axes).
    """
    data = problem.read_data or problem.data
    curves = [
        (output, measured)
        for output, measured in data.measured
        if measured.coordinate is not None and not output.spectrum and output is not data.identified
    ]
    judged = _runs_to_judge(problem, ledger, None if were_kept else values) if curves else []
    errors = {output.name: np.zeros(len(measured.values)) for output, measured in curves}
    runs = ledger.outputs([row for row, _ in judged])
    for run, (_, experiments) in zip(runs, judged, strict=True):
        for output, measured in curves:
            in_case = np.isin(measured.experiment, experiments)
            where = coordinate_or_zeros(measured)[in_case]
            errors[output.name][in_case] = interpolation_error(problem, run, output, where)

    for output, measured in curves:
        sds = errors_of(measured, problem.prior).sds_at_measurements(values.mean(axis=0, keepdims=True))
        if np.linalg.norm(errors[output.name] / sds) > _TOLERATED_ERROR:
            yield output, errors[output.name] / sds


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
    counted = " The intervals allow for that." if problem.read_data and _can_widen(output) else ""
    if not were_kept:
        message = (
            f"The simulator's steps of '{problem.data.coordinate}' are too coarse: interpolating '{output.name}' "
            f"between them may be off by {size:.1f} times its noise.{counted} "
            "Have it return finer steps, or the measured ones."
        )
        return ResultWarning("emulator-error", message)
    mend = f"Start again with {spelling.flag('fresh')}"
    if problem.has_table:
        mend += ", and without the table"
    message = (
        f"Kept runs were never given some of these coordinates, and interpolating '{output.name}' "
        f"may be off by {size:.1f} times its noise.{counted} {mend}."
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
