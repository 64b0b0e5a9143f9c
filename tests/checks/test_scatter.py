"""Telling scatter from smooth functions and kinks, and normal scatter from other kinds."""

import numpy as np
import pytest

from calibrant.checks.noisy_simulator import LINE_POINTS, along_line
from calibrant.checks.scatter_shape import scatter_not_normal

LINE = np.linspace(0, 1, LINE_POINTS)[:, None]
COLUMNS = np.linspace(1, 2, 30)


def test_scatter_along_a_line_is_measured_beneath_a_far_larger_trend():
    curves = 1000 * np.exp(0.1 * LINE * COLUMNS) + np.random.default_rng(0).normal(0, 0.3, (LINE_POINTS, 30))
    (noticed,) = along_line("y", curves)
    assert noticed.share == pytest.approx(0.3, rel=0.2)
    assert noticed.matters


@pytest.mark.parametrize("shape", [np.exp(3 * LINE), np.abs(LINE - 0.4), 1.0 * (LINE > 0.4), 0 * LINE])
def test_curvature_a_kink_and_a_jump_are_no_scatter(shape):
    assert not any(noticed.matters for noticed in along_line("y", 1000 * shape * COLUMNS))


def test_runs_that_die_out_are_far_from_normal_unless_the_noise_hides_that():
    rng = np.random.default_rng(1)
    normal = rng.normal(0, 5, (120, 1)) * COLUMNS + rng.normal(size=(120, 30))
    dying = normal + 40 * (rng.random((120, 1)) < 0.25) * COLUMNS
    roughness = np.exp(rng.normal(0, 2, 120))

    assert [warning.code for warning in scatter_not_normal("y", dying, np.ones(120))] == ["scatter-not-normal"]
    assert scatter_not_normal("y", dying / 1000, np.ones(120)) == []
    assert scatter_not_normal("y", normal * np.sqrt(roughness)[:, None], roughness) == []
