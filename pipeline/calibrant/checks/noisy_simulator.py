"""The warning `noisy-simulator`: the simulator scatters, at random or as a rough function, but is not declared to.

There are three ways to see that: a run that was repeated, runs that lie close together, and runs along a short line.
All curves here are in units of the measurements' noise.
"""

from collections.abc import Iterator, Mapping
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
from calibrant.learn.problem import Problem
from calibrant.model.data.measurements import case_of
from calibrant.model.errors.catalogue import errors_of
from calibrant.simulators.outputs import RunFailure
from calibrant.store.ledger import PURPOSE, REPEAT, STATUS, Ledger

# Scatter matters if it is this share of the noise. So does less, if it adds up along the curve to the second number.
_LEAST_SHARE = 0.1
_LEAST_TOTAL = 0.5
# Close runs are judged if there are at least so many for each input, and so many more. More than the most add nothing.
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
            findings += between_runs(problem, ledger.inputs(row), first, last, values)
    return findings


def between_runs(
    problem: Problem,
    inputs: Mapping[str, float | str],
    first: Mapping[str, Array],
    second: Mapping[str, Array],
    values: Array | None,
) -> Iterator[Noticed]:
    """Yield each output's scatter between two runs at these inputs, in the first experiment that both can give."""
    sds = noise_sds(problem, values)
    for output, measured in problem.data.observed:
        for index in np.unique(measured.experiment).tolist():
            if case_of(problem.data.experiments[index].controls) != case_of(inputs):
                continue
            positions = measured.experiment == index
            where = None if measured.coordinate is None else measured.coordinate[positions]
            try:
                curves = [output.observe(run, problem.data.coordinate, where, index) for run in (first, second)]
            except RunFailure:
                continue
            with np.errstate(invalid="ignore"):
                differences = np.nan_to_num((curves[0] - curves[1]) / sds[output.name][positions], posinf=0, neginf=0)
            yield Noticed(output.name, float(np.sqrt(np.mean(differences**2) / 2)), differences.size)
            break


def among_close_runs(output: str, region: Region, x: Array, curves: Array, draws: Array) -> list[Noticed]:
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
