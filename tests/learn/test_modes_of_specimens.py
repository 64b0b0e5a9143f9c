"""The survey's exploration of a posterior with specimens, and its search for other modes."""

from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pytest

from calibrant.infer.target import Target
from calibrant.learn.emulator.other_modes import find_other_modes
from calibrant.learn.emulator.specimens import explore_specimens
from calibrant.model.forward import Function
from models import curves, model_of, population, uniform

T = np.linspace(0, 2, 9)


@dataclass(frozen=True)
class Unsure(Function):
    """Like an emulator that is unsure where the column `doubted` is negative, in the `experiments`."""

    doubted: int = 0
    experiments: tuple[int, ...] = ()

    def sample_error(self, values, rng):
        ((_, measured),) = self.data.measured
        sds = 0.2 * (values[:, [self.doubted]] < 0) * np.isin(measured.experiment, self.experiments)
        return {"y": sds * rng.standard_normal(sds.shape)}


def nearly_even(t, a, b):
    """The signs of a and of b hardly matter."""
    return a**2 + 0.1 * a * np.cos(6 * t) + b**2 * t + 0.1 * b * np.sin(6 * t)


@pytest.fixture(scope="module")
def explored():
    a, b = uniform("a", -2, 2), uniform("b", -2, 2)
    truth = np.array([1.0, 1.2, 1.4])
    model = model_of(
        nearly_even, curves(T, nearly_even(T, truth[:, None], 1.0)), a, b, populations=(population(a, range(3)),)
    )
    starts = model.prior.points(np.array([[1.5, 1.5], [-1.5, 1.5], [1.5, -1.5]]))
    return model, explore_specimens(Target.of(model, starts=starts), seed=0)


def test_the_best_row_is_the_mode_and_not_a_draw(explored):
    _, exploration = explored
    np.testing.assert_allclose(exploration["best"][1:], [1, 1, 1.2, 1.4], atol=1e-3)


@pytest.mark.parametrize(
    ("doubted", "experiments", "signs"),
    [(1, (0, 1, 2), [[-1, 1, 1, 1]]), (3, (1,), [[1, -1, -1, -1], [1, 1, -1, 1]]), (1, (), [])],
    ids=["shared", "one specimen", "no doubt"],
)
def test_another_mode_is_pursued_where_the_emulator_may_be_to_blame(explored, doubted, experiments, signs):
    model, exploration = explored
    model = replace(model, forward=Unsure(model.data, model.forward.function, (), doubted, experiments))
    problem = SimpleNamespace(prior=model.prior, seed=0)
    found = find_other_modes(problem, model, exploration["peaks"], exploration["values"], exploration["best"])
    modes = np.reshape([mode.values for mode in found], (-1, len(exploration["best"])))
    assert np.unique(np.sign(modes[:, 1:]), axis=0).tolist() == signs
