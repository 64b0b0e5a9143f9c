"""Telling specimens that differ from a misfit of another kind."""

import numpy as np
import pytest

from calibrant.checks.fit.differing_specimens import differing_parameters
from calibrant.infer.goodness_of_fit import may_be_wrong_mode
from models import curves, model_of, population, uniform

T = np.linspace(0, 4, 9)
AXES = (uniform("a", 1, 3), uniform("b", 0.2, 1.2))
NOISE = np.random.default_rng(0).normal(0, 0.05, (4, 9))


def decay(t, a, b):
    return a * np.exp(-b * t)


@pytest.mark.parametrize(
    ("amplitudes", "ripple", "names"), [([1.5, 2, 2.6, 1.8], 0, ["a"]), ([2, 2, 2, 2], 0.2, []), ([2, 2, 2, 2], 0, [])]
)
def test_only_a_parameter_that_differs_is_named(amplitudes, ripple, names):
    y = decay(T, np.array(amplitudes)[:, None], 0.7) + ripple * np.sin(4 * T) + NOISE
    draws = np.random.default_rng(0).normal([2, 0.7], 0.01, (8, 2))
    assert differing_parameters(model_of(decay, curves(T, y), *AXES), draws)["names"] == names


@pytest.mark.parametrize("ripple", [0, 0.2])
def test_specimens_hide_no_misfit(ripple):
    amplitudes = np.array([1.5, 2, 2.6, 1.8])
    y = decay(T, amplitudes[:, None], 0.7) + ripple * np.sin(4 * T) + NOISE
    model = model_of(decay, curves(T, y), *AXES, populations=(population(AXES[0], range(4)),))
    assert may_be_wrong_mode(model, np.array([[2, 0.7, *amplitudes]])) == (ripple > 0)
