"""Noticing that the residuals differ by experiment as they would if each had its own value of some parameters.

Near the best fit the simulator is linear. So each experiment's residuals are regressed on its slopes by one parameter
after another, and an F test compares what that explains with what is left.
"""

from typing import Any

import numpy as np
from scipy import special

from calibrant import spelling
from calibrant.arrays import Array
from calibrant.checks.warning import ResultWarning
from calibrant.derivatives import jacobian
from calibrant.learn.problem import Problem
from calibrant.model.model import Model
from calibrant.model.priors.joint.dependence import Copula
from calibrant.store.records import Record

FEWEST_EXPERIMENTS = 3

_MOST_PARAMETERS = 3
_FEWEST_SPARE_VALUES = 4
_FALSE_ALARMS = 1e-4
# Together the parameters must explain this share of the squares. A misfit of another kind is partly explained too.
_LEAST_SHARE = 0.5
# Each further one must explain this share of what those before it have left.
_LEAST_FURTHER_SHARE = 0.25
# Squares that are below the stated noise need no explanation.
_LEAST_MEAN_SQUARE = 0.8


def differing_parameters(model: Model, draws: Array) -> Record:
    """Return the "names" of the parameters that seem to differ by experiment, and the "share" that they explain.

    `draws` (rows) are of the posterior. The best of them is judged.
    """
    best = draws[[np.nan_to_num(model.log_likelihood(draws), nan=-np.inf).argmax()]]
    with np.errstate(all="ignore"):
        residuals, slopes = _whitened(model, best, model.prior.points(draws).std(axis=0))
    if not np.isfinite(slopes).all() or not np.isfinite(residuals).all() or np.mean(residuals**2) < _LEAST_MEAN_SQUARE:
        return {"names": [], "share": 0.0}

    experiment_of_value = np.concatenate([errors.measured.experiment for errors in model.errors.noise.values()])
    groups = [np.flatnonzero(experiment_of_value == index) for index in np.unique(experiment_of_value)]
    chosen, share = _forward_selection(residuals, slopes, groups)
    return {"names": [model.prior.parameters[index] for index in chosen], "share": share}


def suggest_specimens(problem: Problem, record: dict[str, Any]) -> list[ResultWarning]:
    """Return the warning `poor-fit` with its advice, for what `differing_parameters` has found."""
    if record["share"] < _LEAST_SHARE:
        return []
    names = " and ".join(record["names"])
    message = (
        f"The experiments differ as they would if each had its own {names}: that explains {record['share']:.0%} of the "
        "squared residuals. "
        f'If they are different specimens, add per = "experiment" to {names} {spelling.under("parameters")}.'
    )
    changes = _changes_for_per(problem, record["names"])
    if changes:
        message += f" For that, also {', and '.join(changes)}."
    return [ResultWarning("poor-fit", message)]


def _changes_for_per(problem: Problem, names: list[str]) -> list[str]:
    """Return what else must change in the campaign, since `per` on these parameters is refused beside it."""
    changes = []
    for dependence in problem.prior.dependences:
        with_per = " and ".join(name for name in dependence.names if name in names)
        without = " and ".join(name for name in dependence.names if name not in names)
        if with_per and not isinstance(dependence, Copula):
            changes.append(f"replace the `samples` of {with_per} by a prior that is wide enough for all the specimens")
        elif with_per and without:
            changes.append(f"remove any pair of {with_per} with {without} from `correlations`")

    if problem.options.pick == "expected-improvement":
        changes.append(f"remove `pick` from {spelling.section('method')}")
    for output, measured in problem.data.observed:
        if any(np.ptp(measured.experiment[positions]) > 0 for positions, _ in measured.noise.blocks):
            changes.append(f"give '{output.name}' a covariance that leaves the experiments independent")
    return changes


def _whitened(model: Model, best: Array, sds: Array) -> tuple[Array, Array]:
    """Return the residuals (values,) at one row of values and their slopes (parameters, values), both whitened."""
    prior = model.prior
    means = model.forward.mean(best)

    def in_errors(changes: dict[str, Array]) -> Array:
        row_count = len(next(iter(changes.values())))
        values = np.repeat(best, row_count, axis=0)
        parts = [
            errors.whiten(changes[name], np.repeat(means[name], row_count, axis=0), values)
            for name, errors in model.errors.noise.items()
        ]
        return np.hstack(parts)

    def changes_at(points: Array) -> Array:
        return in_errors(
            {name: moved - means[name] for name, moved in model.forward.mean(prior.values(points)).items()}
        )

    residuals = in_errors({name: errors.fitting_values() - means[name] for name, errors in model.errors.noise.items()})
    is_exact = np.concatenate([errors.measured.is_exact for errors in model.errors.noise.values()])
    steps = np.minimum(1e-3, 0.3 * sds + 1e-9)[: len(prior.parameters)]
    lower, upper = prior.bounds()
    slopes = jacobian(changes_at, prior.points(best[0]), steps, (lower, upper), at_point=0.0)
    return residuals[0] * is_exact, slopes * is_exact


def _forward_selection(residuals: Array, slopes: Array, groups: list[Array]) -> tuple[list[int], float]:
    """Return the parameters whose values by group explain the residuals significantly, and the share that they do."""
    total = float(residuals @ residuals)
    chosen: list[int] = []
    squares = total
    while len(chosen) < min(_MOST_PARAMETERS, len(slopes)):
        spare = len(residuals) - len(slopes) - (len(chosen) + 1) * (len(groups) - 1)
        left = [_squares_left(residuals, slopes[[*chosen, index]], groups) for index in range(len(slopes))]
        best = int(np.argmin(left))
        if spare < _FEWEST_SPARE_VALUES or left[best] > (1 - _LEAST_FURTHER_SHARE) * squares:
            break
        ratio = (squares - left[best]) / len(groups) / max(left[best] / spare, 1e-300)
        if special.fdtrc(len(groups), spare, ratio) > _FALSE_ALARMS:
            break
        chosen.append(best)
        squares = left[best]
    return chosen, 1 - squares / total


def _squares_left(residuals: Array, slopes: Array, groups: list[Array]) -> float:
    """Return the sum of squares once each group's residuals have been regressed on its slopes."""
    total = 0.0
    for positions in groups:
        terms = slopes[:, positions].T
        coefficients = np.linalg.lstsq(terms, residuals[positions], rcond=None)[0]
        total += float(np.sum((residuals[positions] - terms @ coefficients) ** 2))
    return total
