"""Which terms are added to the stated errors, and when none are."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from calibrant.infer.misfit.candidates import candidates
from calibrant.infer.misfit.chain import Chain
from calibrant.infer.misfit.estimation import estimate_allowance
from calibrant.infer.misfit.linearised import Linearised
from calibrant.model.forward import Function
from calibrant.model.misfit.terms import Kind
from models import curves, model_of, uniform

T = np.linspace(0.25, 10, 16)
LOADS = np.array([[1.0], [2.0], [3.0], [4.0]])
NOISE = 0.02


def rise(t, gain, delay, load):
    return gain * load * -np.expm1(-t / delay)


def model_for(y):
    return model_of(rise, curves(T, y, NOISE, LOADS[:, 0]), uniform("gain", 0.5, 5), uniform("delay", 0.5, 6))


def likely_kinds(model):
    rng = np.random.default_rng(0)
    draws = rng.normal([2, 3], 0.003, (100, 2))
    allowance = estimate_allowance(model, ["y"], draws, draws, rng)
    if allowance is None:
        return set()
    counts = Counter(kind for terms in allowance.components for kind in {term.pattern.kind for term in terms})
    return {kind for kind, count in counts.items() if count > len(allowance.components) / 2} - {Kind.STATED}


def measured(kind, rng):
    y = rise(T, 2, 3, LOADS)
    normal = rng.standard_normal(y.shape)
    errors = {
        None: 0,
        Kind.NOISE: 3 * NOISE * normal,
        Kind.GROWING_NOISE: 0.05 * y * normal,
        Kind.OUTLIER: np.isin(np.arange(64), [7, 20, 41]).reshape(y.shape) * 0.6,
        Kind.DRIFT: 3 * NOISE * normal.cumsum(axis=1),
        Kind.SHARED: 0.15 * np.sin(1.5 * T),
        Kind.SPECIMENS: y * np.array([[0.06], [-0.05], [0.04], [-0.06]]),
    }
    return y + errors[kind] + NOISE * rng.standard_normal(y.shape)


@pytest.mark.parametrize("kind", [kind for kind in Kind if kind not in (Kind.STATED, Kind.DECLARED)])
def test_each_kind_of_misfit_gets_its_own_term_and_no_other(kind):
    assert likely_kinds(model_for(measured(kind, np.random.default_rng(1)))) == {kind}


def test_nothing_is_added_where_the_stated_errors_hold_or_are_too_large():
    for seed in range(6):
        assert not likely_kinds(model_for(measured(None, np.random.default_rng(seed))))
    assert not likely_kinds(model_for(rise(T, 2, 3, LOADS)))


def test_an_error_that_the_emulator_owns_up_to_is_no_misfit():
    class Rough(Function):
        def sample_error(self, values, rng):
            return {"y": rng.standard_normal((len(values), 1)) * np.tile(0.1 * np.sin(1.5 * T), 4)}

    model = model_for(measured(Kind.SHARED, np.random.default_rng(1)))
    assert not likely_kinds(replace(model, forward=Rough(model.data, model.forward.function)))


def test_the_chain_adds_further_noise_as_often_as_quadrature_says():
    rng = np.random.default_rng(3)
    model = model_for(rise(T, 2, 3, LOADS) + 1.17 * NOISE * rng.standard_normal((4, 16)))
    linearised = Linearised.at(model, np.array([[2.0, 3.0]]), np.full(2, 1e-4), ["y"], rng)
    linearised.suspects["y"].clear()
    stated, noise = (one for one in candidates(linearised, np.empty((0, 2))) if not one.options)
    chain = Chain(linearised, [stated, noise], rng)
    visits = [chain.sweep() or not chain.adds_nothing for _ in range(2500)]

    slopes = linearised.slopes["y"]
    residuals = linearised.target("y") - linearised.fit["y"] + slopes @ linearised.centre

    def evidence(size):
        return stats.multivariate_normal.pdf(residuals, cov=(NOISE**2 + size**2) * np.eye(64) + slopes @ slopes.T)

    # One term has a third of the prior of none, and shares that with the outliers.
    odds = np.mean([evidence(size) for size in np.geomspace(noise.size.lower, noise.size.upper, 300)]) / evidence(0) / 6
    assert 0.1 < odds / (1 + odds) < 0.95
    assert np.mean(visits) == pytest.approx(odds / (1 + odds), abs=0.05)
