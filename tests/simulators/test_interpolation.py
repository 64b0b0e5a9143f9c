"""Curves between a solver's points, against the functions that they come from."""

import numpy as np
import pytest

from calibrant.simulators.coordinates.interpolation import interpolated

GRID = np.cumsum(np.random.default_rng(0).uniform(0.2, 0.6, 25))
WHERE = np.linspace(GRID[0], GRID[-1], 400)


@pytest.mark.parametrize("function", [np.sin, lambda x: np.exp(-x), lambda x: np.tanh(x - 5), np.sqrt])
def test_a_smooth_curve_is_followed_and_its_error_estimated(function):
    values, errors = interpolated(WHERE, GRID, function(GRID))
    actual = np.linalg.norm(values - function(WHERE))
    assert actual < np.linalg.norm(np.interp(WHERE, GRID, function(GRID)) - function(WHERE)) / 8
    assert actual / 2 < np.linalg.norm(errors) < 10 * actual


def test_kinks_and_jumps_at_the_points_stay_as_they_are():
    grid = np.array([0, 1, 2, 3, 4, 5, 5, 6, 7, 8.0])
    curve = np.array([0, 0, 0, 1, 2, 3, -1, -1, -1, -1.0])
    where = np.linspace(0, 8, 50)
    values, errors = interpolated(where, grid, curve)
    assert values == pytest.approx(np.interp(where, grid, curve))
    assert errors.max() < 0.1


def test_rounding_at_very_uneven_steps_costs_at_most_one_digit():
    grid = np.sort(np.random.default_rng(1).uniform(0, 10, 2000))
    values, _ = interpolated(WHERE[WHERE < 9.9], grid, np.sin(grid).round(3))
    assert np.abs(values - np.sin(WHERE[WHERE < 9.9])).max() < 10 * 0.0005
