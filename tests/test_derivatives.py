"""Finite differences against slopes in closed form."""

import numpy as np
import pytest

from calibrant.derivatives import jacobian

BOUNDS = np.array([0.0, 0.0, 0.0]), np.array([1.0, 2.0, 9.0])


def function(points):
    assert ((points >= BOUNDS[0]) & (points <= BOUNDS[1])).all()
    x, y, z = np.moveaxis(points, -1, 0)
    return np.stack([np.sin(x) * y, z * np.exp(x - y), y**3], axis=-1)


def exact_slopes(x, y, z):
    return [[np.cos(x) * y, z * np.exp(x - y), 0], [np.sin(x), -z * np.exp(x - y), 3 * y**2]]


@pytest.mark.parametrize("is_central", [False, True])
def test_slopes_are_right_inside_and_on_the_bounds_for_one_point_or_many(is_central):
    points, steps = np.array([[0.3, 1.1, 2.0], [1.0, 2.0, 3.0], [0.0, 0.0, 4.0]]), np.array([1e-6, 2e-6])
    expected = [exact_slopes(*point) for point in points]
    for point, slopes in zip(points, expected, strict=True):
        at_point = None if is_central else function(point)
        np.testing.assert_allclose(jacobian(function, point, steps, BOUNDS, at_point), slopes, atol=2e-5)
    together = jacobian(function, points, steps, BOUNDS, None if is_central else function(points))
    np.testing.assert_allclose(together.swapaxes(0, 1), expected, atol=2e-5)


def test_central_differences_are_of_second_order():
    point, steps = np.array([0.3, 1.1, 2.0]), np.full(2, 1e-3)
    np.testing.assert_allclose(jacobian(function, point, steps, BOUNDS), exact_slopes(*point), atol=2e-6)
