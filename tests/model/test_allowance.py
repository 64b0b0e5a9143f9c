"""The allowance for misfit, against dense formulas on a linear model."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from calibrant.infer.misfit.averaging import averaged
from calibrant.infer.misfit.evidence import Evidence
from calibrant.infer.misfit.linearised import Linearised
from calibrant.model.errors.errors import Errors
from calibrant.model.misfit.draws import MisfitDraws
from calibrant.model.misfit.terms import Kind, Pattern, Term
from calibrant.store.results import record_as_variable, record_from
from models import curves, model_of, normal

T = np.linspace(0, 2, 12)
LOADS = np.array([1.0, 2.0, 4.0])
TIMES, AT_LOADS, EXPERIMENT = np.tile(T, 3), np.repeat(LOADS, 12), np.repeat([0, 1, 2], 12)
SLOPES = np.column_stack([AT_LOADS, TIMES])
SAME_EXPERIMENT = EXPERIMENT[:, None] == EXPERIMENT


def matern(distances):
    scaled = np.sqrt(5) * np.abs(distances)
    return (1 + scaled + scaled**2 / 3) * np.exp(-scaled)


def shared_between(times, loads, other_times, other_loads):
    return 0.3**2 * matern((times[:, None] - other_times) / 0.8) * matern((loads[:, None] - other_loads) / 3)


STATED = Term("y", Pattern(Kind.STATED), 1.0)
TERMS = {
    "noise": (Term("y", Pattern(Kind.NOISE), 0.1), 0.1**2 * np.eye(36)),
    "outlier": (Term("y", Pattern(Kind.OUTLIER, index=5), 2.0), np.diag(4.0 * (np.arange(36) == 5))),
    "drift": (
        Term("y", Pattern(Kind.DRIFT, "exponential", (0.5,)), 0.2),
        0.2**2 * np.exp(-np.abs(TIMES[:, None] - TIMES) / 0.5) * SAME_EXPERIMENT,
    ),
    "shared": (
        Term("y", Pattern(Kind.SHARED, "matern52", (0.8,), (3.0,)), 0.3),
        shared_between(TIMES, AT_LOADS, TIMES, AT_LOADS),
    ),
    "specimens": (Term("", Pattern(Kind.SPECIMENS, index=1), 0.15), 0.15**2 * np.outer(TIMES, TIMES) * SAME_EXPERIMENT),
}


def line_model(t=T):
    y = 0.5 * LOADS[:, None] - 0.3 * t + 0.2 * np.sin(3 * t + LOADS[:, None])
    return model_of(
        lambda t, a, b, load: a * load + b * t, curves(t, y, 0.05, LOADS), normal("a", 0, 1), normal("b", 0, 1)
    )


def linearised(model):
    return Linearised.at(model, np.array([[0.4, -0.2]]), np.full(2, 1e-3), ["y"], np.random.default_rng(0))


def dense(*names):
    return 0.05**2 * np.eye(36) + sum(TERMS[name][1] for name in names)


def component(*names):
    return (STATED, *(TERMS[name][0] for name in names))


def log_evidence(model, covariance):
    return stats.multivariate_normal.logpdf(model.data.outputs[0].measured.values, cov=covariance + SLOPES @ SLOPES.T)


def enlarged(model, *components):
    data = averaged(linearised(model), components, {}).applied_to(model.data)
    return replace(model, data=data, errors=Errors(model.prior, data))


@pytest.mark.parametrize("names", [[name] for name in TERMS] + [list(TERMS)], ids="+".join)
def test_the_evidence_is_the_dense_one(names):
    model = line_model()
    evidence = Evidence(linearised(model), has_specimens=True)
    gain = evidence(component(*names)).log_evidence - evidence(component("noise", "drift")).log_evidence
    exact = log_evidence(model, dense(*names)) - log_evidence(model, dense("noise", "drift"))
    assert gain == pytest.approx(exact, abs=0.03)


def test_the_likelihood_is_the_mean_of_the_components_over_their_evidences():
    model = line_model()
    choices = [("drift",), ("shared", "noise"), ("specimens", "drift", "outlier")]
    values = np.random.default_rng(0).normal([0.5, -0.3], 0.15, (20, 2))
    residuals = model.data.outputs[0].measured.values - values @ SLOPES.T
    each = [
        stats.multivariate_normal.logpdf(residuals, cov=dense(*one)) - log_evidence(model, dense(*one))
        for one in choices
    ]

    ours = enlarged(model, *(component(*names) for names in choices)).log_likelihood(values)
    assert np.ptp(ours - special.logsumexp(each, axis=0)) < 0.02 < 1 < np.ptp(ours)


def drawn_at(model, loads, t, simulate):
    """Many draws at one set of parameters, in a new experiment at each load, by way of the stored form."""
    values = np.tile([0.5, -0.3], (40_000, 1))
    misfit = MisfitDraws.given(model.data, model.forward.mean(values), np.random.default_rng(0))
    stored = record_as_variable(misfit.to_record())
    misfit = MisfitDraws.from_record(model.data, record_from(stored.values, stored.attributes["record"]))
    probes = model.data.allowance.probe_values(model.prior)
    stretches = [misfit.new_stretch("y", {"load": x}, t, simulate(probes, x), index) for index, x in enumerate(loads)]
    return np.hstack(misfit.in_new_experiments(stretches, np.random.default_rng(1)))


def test_new_experiments_get_the_conditional_shared_discrepancy_together_and_each_a_drift_of_its_own():
    model = enlarged(line_model(), component("shared", "drift"))
    t = T[[7, 0, 3, 9, 4]] + 0.05
    times, loads = np.tile(t, 2), np.repeat([3.0, 1.5], 5)
    across = shared_between(times, loads, TIMES, AT_LOADS)
    weights = np.linalg.solve(dense("shared", "drift"), across.T).T
    drift = 0.2**2 * np.exp(-np.abs(times[:, None] - times) / 0.5) * (loads[:, None] == loads)

    drawn = drawn_at(model, [3.0, 1.5, 10.0], t, lambda probes, load: np.zeros((len(probes), 5)))
    residuals = model.data.outputs[0].measured.values - SLOPES @ [0.5, -0.3]
    assert drawn[:, :10].mean(axis=0) == pytest.approx(weights @ residuals, abs=0.005)
    covariance = shared_between(times, loads, times, loads) + drift - weights @ across.T
    assert np.cov(drawn[:, :10].T) == pytest.approx(covariance, abs=0.002)
    assert (drawn[:, 10:].std(axis=0) > 2 * np.hypot(0.3, 0.2)).all()


def test_a_new_specimen_differs_by_their_sd_along_its_whole_curve():
    model = enlarged(line_model(), component("specimens"))
    drawn = drawn_at(model, [2.0], T, lambda probes, load: probes @ [np.full(12, load), T])
    assert np.cov(drawn.T) == pytest.approx(0.15**2 * np.outer(T, T), abs=0.002)


def test_the_summaries_of_long_curves_are_few_and_white_and_lose_nothing_of_the_parameters():
    summaries = linearised(line_model(np.linspace(0, 2, 2000))).covariances["y"].summaries
    count = summaries.weights.shape[1]
    assert count <= 200
    assert 0.05**2 * summaries.weights.T @ summaries.weights == pytest.approx(np.eye(count), abs=1e-6)
    kept = summaries.weights.T @ summaries.slopes
    assert kept.T @ kept == pytest.approx(summaries.slopes.T @ summaries.slopes / 0.05**2, rel=1e-6)


def test_leaving_an_experiment_out_leaves_the_others_their_marginal_errors():
    model = enlarged(line_model(), component("shared"))
    values = np.array([[0.5, -0.3], [0.6, -0.1]])
    kept = EXPERIMENT != 1
    residuals = (model.data.outputs[0].measured.values - values @ SLOPES.T)[:, kept]
    exact = stats.multivariate_normal.logpdf(residuals, cov=dense("shared")[np.ix_(kept, kept)])
    assert np.diff(model.without(1).log_likelihood(values)) == pytest.approx(np.diff(exact))
