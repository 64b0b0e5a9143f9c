"""The parts of the search, and of the emulators that keep to a neighbourhood."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize

from calibrant.forward.emulators.neighbourhood import TRUSTED, Neighbourhood
from calibrant.learn.emulator.local import covering_mixture, has_missed_members
from calibrant.learn.search.descents import follow_descents
from calibrant.learn.search.evaluations import Evaluations
from calibrant.learn.search.misfit import Misfit
from calibrant.learn.search.modes import find_neighbourhoods
from calibrant.learn.search.steps import Stepper, next_points
from calibrant.learn.search.trust_region import bounded_step
from calibrant.model.priors.marginal import Marginal
from calibrant.model.priors.prior import Axis, Prior
from models import curves, model_of, uniform


def searched(model, starts=None, rounds=60):
    """Return the evaluations and the descents of a search that has no ledger."""
    rng = np.random.default_rng(0)
    points = model.prior.draw(12, rng) if starts is None else model.prior.points(np.array(starts, dtype=float))
    batches = np.zeros(len(points), dtype=int)
    for batch in range(1, rounds):
        outputs = model.forward.mean(model.prior.values(points))["y"]
        misfit = Misfit.fitted_to(model.errors, points, outputs)
        purposes = np.where(batches == 0, "design", "search")
        columns = (points, outputs, misfit(points, outputs), batches, purposes, batches < 0, outputs)
        evaluations = Evaluations(misfit, model.prior.values(points), *columns, anchors=batches[:0])
        descents = follow_descents(evaluations)
        new_points = next_points([Stepper(descent, evaluations, rng) for descent in descents], 6)
        if not new_points:
            break
        points = np.vstack([points, new_points])
        batches = np.append(batches, np.full(len(new_points), batch))
    return evaluations, descents


def test_a_step_is_that_of_least_squares_within_its_radius():
    rng = np.random.default_rng(0)
    slopes, residuals = 30 * rng.standard_normal((8, 3)), 30 * rng.standard_normal(8)
    step = bounded_step(residuals, slopes, 0.1, np.full(3, -9.0), np.full(3, 9.0), np.ones(3))
    within = optimize.NonlinearConstraint(lambda x: x @ x, 0, 0.1**2)
    best = optimize.minimize(lambda x: np.mean((residuals + slopes @ x) ** 2) / 900, np.zeros(3), constraints=within)
    assert step == pytest.approx(best.x, abs=2e-3)


def test_a_step_stops_at_a_bound_and_solves_for_the_rest():
    slopes, residuals = 30 * np.array([[1.0, 1], [0, 1]]), 30 * np.array([-3.0, -1])
    bounds = (np.full(2, -9.0), np.array([1.0, 9]))
    expected = optimize.lsq_linear(slopes, -residuals, bounds).x
    assert bounded_step(residuals, slopes, 100, *bounds, np.ones(2)) == pytest.approx(expected, abs=1e-3)


def test_the_search_follows_rosenbrocks_valley_to_its_end():
    data = curves(np.arange(2.0), [0, 1], sd=0.01)
    model = model_of(lambda t, a, b: np.where(t, a, 10 * (b - a**2)), data, uniform("a", -9, 9), uniform("b", -9, 9))
    evaluations, descents = searched(model)
    assert model.prior.values(evaluations.points[descents[0].centre]) == pytest.approx([1, 1], abs=0.03)
    assert len(evaluations.points) < 120


def test_a_scan_leads_off_a_plateau():
    """A narrow peak has no slope but near its own place, which none of the starts has hit."""
    t = np.linspace(0, 10, 41)
    data = curves(t, 1 + np.exp(-((t - 7) ** 2)), sd=0.01)
    model = model_of(lambda t, a, b: a + np.exp(-((t - b) ** 2)), data, uniform("a", -5, 5), uniform("b", -10, 30))
    evaluations, descents = searched(model, starts=[[a, 25] for a in range(-4, 5)] + [[0, 26], [3, 24]])
    assert model.prior.values(evaluations.points[descents[0].centre]) == pytest.approx([1, 7], abs=0.02)


def test_each_mode_gets_a_neighbourhood_with_the_shape_of_laplaces_approximation():
    t = np.linspace(0, 1, 5)
    model = model_of(lambda t, a, b: a**2 + b * t, curves(t, 4 + t, sd=0.01), uniform("a", -5, 5), uniform("b", -5, 5))
    neighbourhoods = find_neighbourhoods(*searched(model), picks=np.empty((0, 2)))

    assert sorted(round(found.members[0, 0]) for found in neighbourhoods) == [-2, 2]
    slopes = np.column_stack([np.full(5, 4), t]) / 0.01
    exact_sds = np.sqrt(np.linalg.inv(slopes.T @ slopes).diagonal())
    for found in neighbourhoods:
        assert np.log(np.sqrt(found.covariance.diagonal()) / exact_sds) == pytest.approx(0, abs=np.log(2))


@pytest.mark.parametrize("is_logarithmic", [True, False])
def test_tempering_starts_inside_a_neighbourhood_however_thin(is_logarithmic):
    prior = Prior(tuple(Axis(name, Marginal.create("loguniform", lower=1e-3, upper=1e3)) for name in "abc"), {})
    along = np.array([0.01, 0.1, 0.3])
    found = Neighbourhood(np.ones((1, 3)), np.full(3, is_logarithmic), np.outer(along, along) + 1e-12 * np.eye(3))
    region = SimpleNamespace(neighbourhoods=(found,))
    draws = prior.values(covering_mixture(prior, region).draw(1000, np.random.default_rng(0)))
    assert np.mean(found.remoteness(draws) < TRUSTED) > 0.02


def test_draws_that_fill_only_a_speck_of_a_ridge_are_found_out():
    data = curves(np.zeros(1), [0.0], sd=1e-3)
    model = model_of(lambda t, a, b: a - b, data, uniform("a", -5, 5), uniform("b", -5, 5))
    along, across = np.random.default_rng(0).standard_normal((2, 400))
    members = np.linspace([-2, -2], [2, 2], 9)
    found = Neighbourhood(members, np.zeros(2, dtype=bool), np.cov(members.T) + 1e-6 * np.eye(2))
    region = SimpleNamespace(neighbourhoods=(found,), parameters=2)

    assert not has_missed_members(model, region, np.column_stack([along, along + 1e-3 * across]))
    assert has_missed_members(model, region, np.column_stack([0.01 * along, 0.01 * along + 1e-3 * across]))


def test_a_neighbourhoods_coordinates_are_undone_and_whiten_its_members():
    covariance = np.array([[1.0, 0.09], [0.09, 0.01]])
    scaled = np.random.default_rng(0).multivariate_normal([5, 2], covariance, 2000)
    members = np.column_stack([scaled[:, 0], -np.exp(scaled[:, 1])])
    neighbourhood = Neighbourhood(members, np.array([False, True]), covariance)

    whitened = neighbourhood.whitened(members)
    assert np.cov(whitened.T) == pytest.approx(np.eye(2), abs=0.1)
    assert neighbourhood.values(whitened) == pytest.approx(members)
    assert neighbourhood.remoteness(np.array([[5.0, 1.0]])) > 100
