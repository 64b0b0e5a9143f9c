"""The step that solves a linear least-squares problem within a radius and bounds."""

import numpy as np
from scipy import optimize

from calibrant.arrays import Array

# Without any damping, a direction that hardly changes the residuals would take up the whole step.
_LEAST_DAMPING = 0.1


def bounded_step(residuals: Array, slopes: Array, radius: float, lower: Array, upper: Array, units: Array) -> Array:
    """Return the step within a radius and bounds that about minimises |residuals + slopes @ step|.

    It is damped as if each parameter were measured in its one of the `units`, which are at most 1.
    Each parameter that would cross a bound is held there, and the others are solved for again.
    """
    step = np.zeros(slopes.shape[1])
    is_free = np.ones(len(step), dtype=bool)
    while is_free.any():
        held = np.where(is_free, 0, step)
        radius_left = np.sqrt(max(radius**2 - held @ held, 1e-6 * radius**2))
        step[is_free] = _damped_step(residuals + slopes @ held, slopes[:, is_free], radius_left, units[is_free])
        is_outside = (step < lower) | (step > upper)
        if not is_outside.any():
            break
        step = np.clip(step, lower, upper)
        is_free &= ~is_outside
    return step


def _damped_step(residuals: Array, slopes: Array, radius: float, units: Array) -> Array:
    """Return Levenberg and Marquardt's step, with the least damping that keeps it within the radius."""
    left, singular_values, right = np.linalg.svd(slopes * units, full_matrices=False)
    gradient = singular_values * (left.T @ residuals)
    most_damping = np.hypot.reduce(np.abs(gradient)) / radius + 1

    def step_at(log_damping: float) -> Array:
        return np.asarray(-units * right.T.dot(gradient / (singular_values**2 + np.exp(log_damping))))

    def excess_length(log_damping: float) -> float:
        return float(np.linalg.norm(step_at(log_damping))) - radius

    log_damping = np.log(_LEAST_DAMPING * units.min() ** 2)
    if excess_length(log_damping) > 0:
        log_damping = optimize.brentq(excess_length, log_damping, np.log(2 * most_damping), xtol=1e-3)
    step = step_at(log_damping)
    return np.asarray(step * min(1, radius / (np.linalg.norm(step) + 1e-300)))
