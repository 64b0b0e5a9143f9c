"""Recursive co-kriging, against the joint model of Kennedy and O'Hagan and against known answers."""

import numpy as np
import pytest

from calibrant.forward.emulators.cokriging import fit_gap, pinned, with_gap
from calibrant.forward.emulators.curves import CurveEmulator, Part, principal_components
from calibrant.forward.emulators.fitting import fit_hyperparameters
from calibrant.forward.emulators.kriging import Hyperparameters

ONE = np.ones(1)


def emulator_of(x, y, process):
    offset, scores, basis = principal_components(y, ONE, centred=True)
    return CurveEmulator(offset, (Part.create(process, x, scores, basis),))


def test_on_nested_runs_it_is_the_joint_gaussian_process():
    rng = np.random.default_rng(0)
    x, new = rng.random((14, 2)), rng.random((5, 2))
    coarse = np.sin(4 * x[:, :1]) + x[:, 1:] ** 2
    fine = 1.3 * coarse[:6] + 0.2 * np.cos(3 * x[:6].sum(axis=1, keepdims=True))
    processes = [Hyperparameters("matern52", "constant", np.array(each), 1e-12) for each in ([0.4, 0.7], [0.9, 0.5])]

    below = pinned(emulator_of(x, coarse, processes[0]), x[:6])
    emulator = with_gap(below, 1.3, processes[1], x[:6], fine - 1.3 * below.predict(x[:6])[0], ONE, np.ones(6))

    points = np.vstack([x, x[:6], new])
    of_coarse = np.repeat([1, 1.3], [14, 11])
    of_gap = np.repeat([0, 1.0], [14, 11])
    covariance = 1e5 * (np.outer(of_coarse, of_coarse) + np.outer(of_gap, of_gap))  # The two unknown constants.
    for factors, process, part in zip((of_coarse, of_gap), processes, emulator.parts, strict=True):
        distances = np.sqrt(5 * np.sum(((points[:, None] - points) / process.lengths) ** 2, axis=2))
        matern = (1 + distances + distances**2 / 3) * np.exp(-distances)
        covariance += part.variances[0] * np.outer(factors, factors) * matern
    weights = np.linalg.solve(covariance[:20, :20], covariance[:20, 20:]).T

    mean, variance = emulator.predict(new)
    assert mean == pytest.approx(weights @ np.vstack([coarse, fine]), abs=1e-4)
    assert variance[:, 0] == pytest.approx(np.diag(covariance[20:, 20:] - weights @ covariance[:20, 20:]), rel=1e-2)


def test_it_finds_the_slope_of_forresters_example():
    def expensive(x):
        return (6 * x - 2) ** 2 * np.sin(12 * x - 4)

    x = np.linspace(0, 1, 11)[:, None]
    coarse = 0.5 * expensive(x) + 10 * (x - 0.5) - 5
    runs = [0, 2, 4, 6, 10]
    like = fit_hyperparameters(x, coarse, "squared-exponential", "constant")
    _, slope = fit_gap(x[runs], expensive(x[runs]), coarse[runs], like, np.ones(5))
    assert slope == pytest.approx(2, abs=0.02)


def test_a_rough_cheap_level_leaves_no_doubt_at_a_finer_run():
    x = np.linspace(0, 1, 30)[:, None]
    rough = np.sin(3 * x) + np.random.default_rng(0).normal(0, 0.1, x.shape)
    cheap = emulator_of(x, rough, Hyperparameters("matern52", "constant", np.array([0.7]), 1e-2))
    at_fine = np.array([[0.21], [0.5], [0.77]])
    held = pinned(cheap, at_fine)
    assert held.predict(x)[0] == pytest.approx(cheap.predict(x)[0], abs=1e-6)
    assert (held.predict(at_fine)[1] < 2e-3 * cheap.predict(at_fine)[1]).all()
