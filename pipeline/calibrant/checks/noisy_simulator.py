"""The warning `noisy-simulator`: the simulator scatters, at random or as a rough function, but is not declared to.

Runs near the posterior that no smooth function fits raise the suspicion. Only a run that was repeated, or runs along a
short line, prove it.
All curves here are in units of the measurements' noise.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.checks.warning import ResultWarning
from calibrant.forward.emulators.curves import principal_components
from calibrant.forward.emulators.fitting import fit_hyperparameters
from calibrant.forward.emulators.kriging import Kriging
from calibrant.forward.emulators.region import Region
from calibrant.learn.design.nearness import near
from calibrant.learn.design.plan import write_down
from calibrant.learn.design.selection import compatible_runs
from calibrant.learn.problem import Problem
from calibrant.model.data.measurements import case_of
from calibrant.model.errors.catalogue import errors_of
from calibrant.simulators.outputs import RunFailure
from calibrant.store.ledger import CLOSE, PURPOSE, REPEAT, STATUS, Ledger

# Scatter matters if it is this share of the noise. So does less, if it adds up along the curve to the second number.
_LEAST_SHARE = 0.1
_LEAST_TOTAL = 0.5
# Runs near the posterior are judged if there are at least so many for each input, and so many more.
_RUNS_PER_INPUT = 5
_FURTHER_RUNS = 10
_MOST_RUNS = 200
# They scatter if that makes up this share of the error with which their neighbours predict most of them, and if the
# half that are best placed for that still err by the second share of it. Near a kink or a jump, only a few err.
_LEAST_NUGGET_SHARE = 0.5
_LEAST_TYPICAL_ERROR = 0.4
# Along a line, differences of these orders estimate the scatter. For a smooth function each is far below the last.
_ORDERS = (3, 4, 5)
_MOST_DISAGREEMENT = 2.0
LINE_POINTS = 16
# A suspicion is tested on so many close runs, each this share of the way further to another run near the posterior. A
# smooth function's third differences there are far below the last figure's share of what was suspected.
_CLOSE_RUNS = 6
_CLOSE_STEP = 1 / 40
_CONFIRMING_SHARE = 0.2

MakeRuns = Callable[[Array], None]
"""Makes the runs in some rows of the ledger."""


class Noticed(NamedTuple):
    """The scatter of one output."""

    output: str
    share: float
    """Its sd as a multiple of the noise's, in the root mean square over the values."""
    value_count: int
    """How many values that is of."""

    @property
    def matters(self) -> bool:
        return self.share > min(_LEAST_SHARE, _LEAST_TOTAL / np.sqrt(self.value_count))


def noisy_simulator(problem: Problem, findings: list[Noticed]) -> list[ResultWarning]:
    """Warn of the largest scatter that matters. The line that declares it is added when the result is published."""
    mattering = [noticed for noticed in findings if noticed.matters]
    if not mattering or problem.stochastic:
        return []
    largest = max(mattering, key=lambda noticed: noticed.share)
    finding = (
        f"The simulator scatters: at nearly the same inputs, '{largest.output}' varies by {largest.share:.2g} times "
        "its noise. This posterior takes each run for exact, and cannot be trusted."
    )
    return [ResultWarning("noisy-simulator", finding)]


def noisy_if_confirmed(
    problem: Problem, ledger: Ledger, suspected: list[Noticed], draws: Array, make_runs: MakeRuns
) -> list[ResultWarning]:
    """Warn of suspected scatter if it shows in a few close runs near the posterior's `draws`, which are made now."""
    warnings = noisy_simulator(problem, suspected)
    if not warnings or not problem.simulator.exists:
        return []

    rows = _plan_close_runs(problem, ledger, draws)
    make_runs(rows)
    if len(set(rows)) < _CLOSE_RUNS or (ledger[STATUS][rows] != "done").any():
        return []
    close_runs = list(ledger.outputs(rows))
    typical_values = np.median(draws, axis=0)
    along_close_runs = between_runs(problem, ledger.inputs(rows[0]), close_runs, typical_values)
    least_share = _CONFIRMING_SHARE * max(noticed.share for noticed in suspected)
    return warnings if any(noticed.share > least_share for noticed in along_close_runs) else []


def _plan_close_runs(problem: Problem, ledger: Ledger, draws: Array) -> Array:
    """Write down runs along a line that begins at the run nearest to the draws, and return their rows in order."""
    runs_of_cases = [compatible_runs(problem, ledger, case) for case in problem.cases]
    runs = max(runs_of_cases, key=lambda runs: len(runs.rows))
    runs = runs.where(ledger[STATUS][runs.rows] == "done")
    region = runs.region
    nearest = near(region, runs.unit, draws, _RUNS_PER_INPUT * len(region.names) + _FURTHER_RUNS)

    start = runs.unit[nearest[0]]
    step = _CLOSE_STEP * (runs.unit[nearest[len(nearest) // 2]] - start)
    step[region.parameters :] = 0
    line = region.from_unit(start + np.outer(np.arange(1, _CLOSE_RUNS), step))
    inputs = [region.inputs(values) for values in line]
    return np.append(runs.rows[nearest[0]], write_down(problem, ledger, inputs, CLOSE))


def noise_sds(problem: Problem, values: Array | None) -> dict[str, Array]:
    """Return the sd of the noise at each measured value, for one row of `values` or else the priors' medians."""
    sds = {}
    for output, measured in problem.data.observed:
        errors = errors_of(measured, problem.prior)
        sds[output.name] = errors.sds_at_measurements(errors.typical_values() if values is None else values[None])
    return sds


def between_repeats(problem: Problem, ledger: Ledger, values: Array | None) -> list[Noticed]:
    """Return the scatter between each run that was repeated and its first making. See `noise_sds` for `values`."""
    findings: list[Noticed] = []
    done = np.flatnonzero(ledger[STATUS] == "done")
    for row in done[ledger[PURPOSE][done] == REPEAT].tolist():
        is_same = np.ones(len(done), dtype=bool)
        for column in ledger.columns.with_role("input"):
            if column.name in ledger.inputs(row):
                is_same &= ledger[column][done] == ledger[column][row]
        if is_same.sum() > 1:
            first, *_, last = ledger.outputs(done[is_same])
            findings += between_runs(problem, ledger.inputs(row), [first, last], values)
    return findings


def between_runs(
    problem: Problem, inputs: Mapping[str, float | str], runs: Sequence[Mapping[str, Array]], values: Array | None
) -> Iterator[Noticed]:
    """Yield each output's scatter, in the first experiment that some runs can give.

    They are two at these inputs, or several that are evenly spaced along a short line from them.
    """
    order = min(len(runs) - 1, _ORDERS[0])
    sds = noise_sds(problem, values)
    for output, measured in problem.data.observed:
        for index in np.unique(measured.experiment).tolist():
            if case_of(problem.data.experiments[index].controls) != problem.case_of_run(inputs):
                continue
            positions = measured.experiment == index
            where = None if measured.coordinate is None else measured.coordinate[positions]
            try:
                curves = [output.observe(run, problem.data.coordinate, where, index) for run in runs]
            except RunFailure:
                continue
            with np.errstate(invalid="ignore"):
                differences = np.diff(curves, order, axis=0) / sds[output.name][positions]
            variance = np.mean(np.nan_to_num(differences, posinf=0, neginf=0) ** 2) / special.comb(2 * order, order)
            yield Noticed(output.name, float(np.sqrt(variance)), differences.shape[1])
            break


def among_near_runs(output: str, region: Region, x: Array, curves: Array, draws: Array) -> list[Noticed]:
    """Return the scatter of the runs nearest to the posterior's `draws`, if no smooth function comes near them.

    `x` (runs, inputs) lies in the region's unit cube, and `curves` is (runs, values).
    """
    fewest = _RUNS_PER_INPUT * x.shape[1] + _FURTHER_RUNS
    if len(x) < fewest:
        return []
    runs = near(region, x, draws, fewest)[:_MOST_RUNS]
    x = x[runs][:, np.ptp(x[runs], axis=0) > 0]
    largest = np.abs(curves[runs]).max()
    if not x.size or not np.ptp(curves[runs], axis=0).any() or not np.isfinite(largest):
        return []

    local_x = (x - x.min(axis=0)) / np.ptp(x, axis=0)
    _, scores, _ = principal_components(curves[runs] / largest, np.ones(curves.shape[1]), centred=True)
    hyperparameters = fit_hyperparameters(local_x, scores, "matern52", "constant", warp=False, scatters=True)
    kriging = Kriging.condition(hyperparameters, local_x, scores)
    errors, variances = kriging.leave_one_out()

    scatter_variance = kriging.nugget * np.trace(kriging.output_covariance())
    is_well_placed = variances <= np.median(variances)
    typical_square = np.median(np.sum(errors[is_well_placed] ** 2, axis=1))
    is_mostly_nugget = kriging.nugget / np.median(variances) > _LEAST_NUGGET_SHARE
    if not is_mostly_nugget or typical_square < _LEAST_TYPICAL_ERROR**2 * scatter_variance:
        return []
    return [Noticed(output, float(largest * np.sqrt(scatter_variance / curves.shape[1])), curves.shape[1])]


def along_line(output: str, curves: Array) -> list[Noticed]:
    """Return the scatter of runs at `LINE_POINTS` evenly spaced points, if their differences show any.

    After Moré and Wild, "Estimating computational noise". Medians keep a single kink or jump from counting.
    """
    estimates = []
    for order in _ORDERS:
        squares = np.mean(np.diff(curves, order, axis=0) ** 2, axis=1) / special.comb(2 * order, order)
        estimates.append(float(np.sqrt(np.median(squares))))
    if not np.isfinite(estimates).all() or max(estimates) >= _MOST_DISAGREEMENT * min(estimates):
        return []
    return [Noticed(output, estimates[-1], curves.shape[1])]
