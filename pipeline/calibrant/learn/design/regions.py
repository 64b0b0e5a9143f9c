"""The box of simulator inputs that the runs of each case are to fill."""

import numpy as np

from calibrant.forward.emulators.region import Region
from calibrant.learn.problem import Problem
from calibrant.model.data.measurements import Case, Control


def region_of(problem: Problem, case: Case) -> Region:
    """Return the region of one case: the parameters' ranges, then those of the controls that vary within it."""
    axes = [axis for axis in problem.prior.axes if not axis.is_noise]
    ranges = {axis.name: problem.prior.design_range(axis) for axis in axes}
    logarithmic = [axis.prior.is_logarithmic for axis in axes]
    held: dict[str, float | str] = {**problem.prior.fixed, **dict(case)}

    for control in problem.data.controls:
        if control.name in held:
            continue
        lower, upper = _control_range(problem, case, control)
        if lower < upper:
            ranges[control.name] = (lower, upper)
        else:
            held[control.name] = float(lower)

    varying_controls = len(ranges) - len(axes)
    logarithmic += [False] * varying_controls
    lowers, uppers = np.array(list(ranges.values()), dtype=float).T
    whole = tuple(index for index, name in enumerate(ranges) if name in problem.simulator.integers)
    return Region(tuple(ranges), len(axes), lowers, uppers, np.array(logarithmic), held, whole=whole)


def parameter_region(problem: Problem) -> Region:
    """Return the region of the calibrated parameters alone, which all cases share. It holds no other input."""
    first_case = next(iter(problem.cases))
    region = region_of(problem, first_case)
    count = region.parameters
    return Region(
        names=region.names[:count],
        parameters=count,
        lower=region.lower[:count],
        upper=region.upper[:count],
        logarithmic=region.logarithmic[:count],
        held={},
        whole=region.whole,
    )


def _control_range(problem: Problem, case: Case, control: Control) -> tuple[float, float]:
    """Return the range of a numeric control in a case's runs: the user's bounds, or else those of the experiments."""
    experiments = [problem.data.experiments[index] for index in problem.cases[case]]
    measured_at = [float(experiment.controls[control.name]) for experiment in experiments]
    if problem.options.pick == "expected-improvement":  # It only ever runs the experiments.
        return min(measured_at), max(measured_at)

    lower = min(measured_at) if control.lower is None else control.lower
    upper = max(measured_at) if control.upper is None else control.upper
    return lower, upper
