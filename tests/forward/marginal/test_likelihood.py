"""Each structured likelihood against the dense multivariate normal."""

import numpy as np
import pytest
from scipy import linalg, stats

import calibrant
from calibrant.forward.emulators.kriging import Kriging
from calibrant.forward.marginal.sitewise import BoundedTerm
from calibrant.learn.design.hypercube import maximin_hypercube
from calibrant.learn.design.regions import region_of
from calibrant.learn.design.selection import Selection
from calibrant.learn.emulator import fitting
from calibrant.learn.emulator.training import CaseRuns
from calibrant.store.stages import Stages
from helpers import edit, write_csv

MODEL = """
import numpy as np

def simulate(a, b, x, rig, t):
    return {"y": 3 + a * np.sin(b * t * (1 + x)) * (2 if rig == "B" else 1)}
"""
CAMPAIGN = """
[simulator]
python = "model.py:simulate"
[parameters]
a = {{ lower = 0.5, upper = 1 }}
b = {{ prior = "loguniform", lower = 0.5, upper = 2 }}
[controls]
x = {{ lower = 0, upper = 1 }}
rig = {{}}
[observations]
file = "y.csv"
coordinate = "t"
[outputs.y]
noise = {noise}
[method]
name = "emulator"
kind = "{kind}"
"""
VALUES = np.array([[0.7, 1.1, 0.2], [0.9, 0.6, 0.05], [0.55, 1.9, 1.3]])
TERMS = {
    "constant": ["KroneckerTerm"],
    "estimated": ["KroneckerTerm"],
    "separable sds": ["KroneckerTerm"],
    "covariance of one experiment": ["KroneckerTerm"],
    "two cases": ["KroneckerTerm"] * 2,
    "relative": ["GeneralTerm"],
    "irregular": ["GeneralTerm"],
    "missing": ["GeneralTerm"],
    "covariance across cases": ["GeneralTerm"],
}


def build(folder, variant, points, kind="separable", sites=(0.9, 0.1, 0.5)):
    """The campaign's rows, and the dense covariance of their noise at an estimated level of 1."""
    rng = np.random.default_rng(0)
    x, t = np.repeat(sites, points), np.tile(np.linspace(3, 0, points), len(sites))
    rig = np.where((x == 0.1) & ("cases" in variant), "B", "A")
    t = t + rng.uniform(0, 0.1, len(t)) * (variant == "irregular")
    y = 3 + np.sin(t) + rng.normal(0, 0.1, len(t))
    sd = (1 + x) * (0.1 + 0.05 * t)
    within = np.outer(sd, sd) * np.exp(-np.abs(t[:, None] - t) - np.abs(x[:, None] - x))
    block = within[:points, :points]
    noise, covariance = {
        "estimated": ('{ prior = "halfnormal", sigma = 1 }', np.eye(len(t))),
        "separable sds": ('{ column = "sd" }', np.diag(sd**2)),
        "relative": ("{ relative = 0.05 }", np.diag((0.05 * y) ** 2)),
        "covariance of one experiment": ('{ covariance = "block.npy" }', linalg.block_diag(*[block] * 3)),
        "covariance across cases": ('{ covariance = "all.csv" }', within),
        "missing": ('{ covariance = "block.npy" }', linalg.block_diag(*[block] * 3)),
    }.get(variant, ("0.1", 0.01 * np.eye(len(t))))
    y[1] = np.nan if variant == "missing" else y[1]
    np.save(folder / "block.npy", block)
    np.savetxt(folder / "all.csv", within, delimiter=",")
    write_csv(folder / "y.csv", x=x, rig=rig, t=t, y=y, sd=sd)
    (folder / "model.py").write_text(MODEL)
    (folder / "campaign.toml").write_text(CAMPAIGN.format(noise=noise, kind=kind))
    kept = ~np.isnan(y)
    return x[kept], rig[kept], t[kept], y[kept], covariance[np.ix_(kept, kept)]


def fitted_on(folder, runs=24):
    """Emulators of runs that are made in this process."""
    campaign = calibrant.load(folder)
    model = {}
    exec((folder / "model.py").read_text(), model)
    rng = np.random.default_rng(0)

    runs_by_case = {}
    for case in campaign.cases:
        region = region_of(campaign, case)
        inputs = region.from_unit(maximin_hypercube(runs // len(campaign.cases), np.empty((0, len(region.names))), rng))
        t = campaign.data.grids[case]
        outputs = [{"t": t, **model["simulate"](**region.inputs(row), t=t)} for row in inputs]
        done = Selection(region, np.arange(len(inputs)), inputs)
        runs_by_case[case] = CaseRuns(campaign, case, done, outputs, done.where(done.rows < 0), [], runs)
    return fitting.fit(campaign, runs_by_case, Stages())


def as_published(fitted, values):
    """Eq. 8 itself, with no factor fitted to the emulator's variance."""
    return fitted.model.errors.weighted(1.0, fits_size=False).log_likelihood(fitted.forward, values)


def dense(fitted, values, x, rig, t):
    """The emulator's mean and covariance at the rows, by Perrin's eq. 24-27 on each part's own curves."""
    mean, covariance = np.zeros(len(t)), np.zeros((len(t), len(t)))
    for case, training, link in zip("AB", fitted.trainings, fitted.links, strict=False):
        rows = np.flatnonzero(rig == case)
        columns = np.searchsorted(training.coordinates, t[rows])
        inputs = training.region.to_unit(np.column_stack([np.tile(values[:2], (len(rows), 1)), x[rows]]))
        parts = link.emulator.parts
        own = [training.curves - link.emulator.offset] if len(parts) == 1 else [p.kriging.y @ p.basis for p in parts]
        np.testing.assert_allclose(link.emulator.offset + sum(own), training.curves, atol=1e-8)
        mean[rows] = link.emulator.offset[columns]
        for part, curves in zip(parts, own, strict=True):
            raw = Kriging.condition(part.kriging.hyperparameters, training.x, curves)
            predicted, between = raw.predict_jointly(inputs)
            between += raw.nugget * ((x[rows, None] == x[rows]) - np.eye(len(rows)))
            mean[rows] += predicted[np.arange(len(rows)), columns]
            covariance[np.ix_(rows, rows)] += between * raw.output_covariance()[np.ix_(columns, columns)]
    return mean, covariance


@pytest.mark.parametrize(("points", "kind"), [(4, "separable"), (40, "separable"), (12, "reduced-basis")])
@pytest.mark.parametrize("variant", TERMS)
def test_the_emulated_likelihood_equals_the_dense_one(tmp_path, variant, points, kind):
    x, rig, t, y, noise = build(tmp_path, variant, points, kind)
    fitted = fitted_on(tmp_path)
    couples_parts = (kind, variant) == ("reduced-basis", "covariance of one experiment")
    assert [type(term.density).__name__ for term in fitted.model.errors.terms] == (
        ["GeneralTerm"] if couples_parts else TERMS[variant]
    )
    expected = []
    for values in VALUES:
        mean, covariance = dense(fitted, values, x, rig, t)
        covariance += noise * (values[2] ** 2 if variant == "estimated" else 1)
        expected.append(stats.multivariate_normal(mean, covariance).logpdf(y))
    np.testing.assert_allclose(as_published(fitted, VALUES), expected, rtol=1e-8, atol=1e-8)


def fitted_log_factor(residuals, error, noise):
    """Two steps of MacKay's fixed point for the logarithm of the factor on one site's `error` covariance.

    Its prior is a centred normal of sd 2, cut off at log 10.
    """
    log_factor, firmness = 0.0, 2 / 2.0**2
    for _ in range(2):
        scaled = np.exp(log_factor) * error
        inverse = np.linalg.inv(scaled + noise)
        seen = residuals @ inverse @ scaled @ inverse @ residuals + firmness * (1 - min(log_factor, 0))
        expected = np.trace(inverse @ scaled) + firmness * (1 + max(log_factor, 0))
        log_factor = min(log_factor + np.log(seen / expected), np.log(10))
    return log_factor


def dense_with_local_sizes(residuals, error, noise, x):
    """The log density with each site's block of the emulator's covariance resized, plus the factors' log prior."""
    log_factors, log_prior = np.zeros(len(x)), 0.0
    for site in np.unique(x):
        rows = np.flatnonzero(x == site)
        block = np.ix_(rows, rows)
        log_factor = fitted_log_factor(residuals[rows], error[block], noise[block])
        log_factors[rows] = log_factor
        log_prior -= 0.5 * log_factor**2 / 2.0**2
    roots = np.exp(log_factors / 2)
    return log_prior + stats.multivariate_normal(cov=error * np.outer(roots, roots) + noise).logpdf(residuals)


@pytest.mark.parametrize("points", [6, 40])
@pytest.mark.parametrize("variant", TERMS)
def test_the_default_likelihood_equals_the_dense_one_with_each_sites_error_resized(tmp_path, variant, points):
    x, rig, t, y, noise = build(tmp_path, variant, points)
    fitted = fitted_on(tmp_path)
    expected = []
    for values in VALUES:
        mean, error = dense(fitted, values, x, rig, t)
        level = values[2] if variant == "estimated" else 1
        expected.append(dense_with_local_sizes(y - mean, error, noise * level**2, x))
    np.testing.assert_allclose(fitted.model.log_likelihood(VALUES), expected, rtol=1e-6, atol=1e-6)
    assert np.abs(as_published(fitted, VALUES) - expected).max() > 0.01


@pytest.mark.parametrize("variant", ["constant", "estimated", "separable sds", "relative", "irregular"])
def test_the_default_likelihood_of_a_reduced_basis_is_near_the_dense_one(tmp_path, variant):
    """With several parts and uneven noise, the sizes are fitted in directions that are only nearly uncorrelated."""
    x, rig, t, y, noise = build(tmp_path, variant, 12, "reduced-basis")
    fitted = fitted_on(tmp_path)
    expected = []
    for values in VALUES:
        mean, error = dense(fitted, values, x, rig, t)
        level = values[2] if variant == "estimated" else 1
        expected.append(dense_with_local_sizes(y - mean, error, noise * level**2, x))
    tolerance = 0.2 if variant in ("relative", "irregular") else 1e-6
    np.testing.assert_allclose(fitted.model.log_likelihood(VALUES), expected, rtol=1e-8, atol=tolerance)


def test_short_curves_say_too_little_to_resize_the_error(tmp_path):
    x, rig, t, y, noise = build(tmp_path, "constant", 3)
    fitted = fitted_on(tmp_path)
    for values in VALUES:
        mean, error = dense(fitted, values, x, rig, t)
        assert fitted.model.log_likelihood(values[None]) == pytest.approx(
            stats.multivariate_normal(mean, error + noise).logpdf(y)
        )


@pytest.mark.parametrize("kind", ["separable", "reduced-basis"])
@pytest.mark.parametrize("variant", ["constant", "estimated", "separable sds", "relative"])
def test_landmarks_give_the_dense_likelihood_of_many_experiments(tmp_path, variant, kind):
    x, rig, t, _, noise = build(tmp_path, variant, 3, kind, np.random.default_rng(1).random(200))
    y = 3 + 0.7 * np.sin(1.1 * t * (1 + x)) + np.random.default_rng(2).normal(0, 0.1, len(t))
    write_csv(tmp_path / "y.csv", x=x, rig=rig, t=t, y=y, sd=np.sqrt(np.diag(noise)))
    noise = np.diag((0.05 * y) ** 2) if variant == "relative" else noise
    fitted = fitted_on(tmp_path, 60)
    (term,) = fitted.model.errors.terms
    assert ([type(term.density).__name__], len(term.links[0].sites) <= 100) == (TERMS[variant], True)
    for values in np.array([[0.7, 1.1, 0.1], [0.68, 1.12, 0.11]]):
        mean, covariance = dense(fitted, values, x, rig, t)
        exact = stats.multivariate_normal(mean, covariance + noise * (values[2] ** 2 if variant == "estimated" else 1))
        assert as_published(fitted, values[None]) == pytest.approx(exact.logpdf(y), abs=0.2)


@pytest.mark.parametrize("sd", [1e-2, 1e-3])
def test_landmarks_follow_a_noise_far_below_its_prior(tmp_path, sd):
    x, rig, t, *_ = build(tmp_path, "estimated", 3, sites=np.random.default_rng(1).random(150))
    edit(tmp_path, 'prior = "halfnormal", sigma = 1', "lower = 0, upper = 100")
    y = 3 + 0.7 * np.sin(1.1 * t * (1 + x)) + np.random.default_rng(2).normal(0, sd, len(t))
    write_csv(tmp_path / "y.csv", x=x, rig=rig, t=t, y=y)
    fitted, values = fitted_on(tmp_path, 60), np.array([0.7, 1.1, sd])
    mean, covariance = dense(fitted, values, x, rig, t)
    exact = stats.multivariate_normal(mean, covariance + sd**2 * np.eye(len(t))).logpdf(y)
    assert as_published(fitted, values[None]) == pytest.approx(exact, abs=0.5)


def test_the_bound_for_many_ragged_experiments_is_the_dense_one_with_larger_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr("calibrant.forward.marginal.terms.LARGEST_GENERAL_SIZE", 10)
    x, rig, t, y, noise = build(tmp_path, "irregular", 30)
    fitted = fitted_on(tmp_path)
    assert isinstance(fitted.model.errors.terms[0].density, BoundedTerm)
    for values in VALUES:
        mean, covariance = dense(fitted, values, x, rig, t)
        between = fitted.links[0].predict(values[None])[0][1][0]
        sd, site = np.sqrt(np.diag(between)), np.unique(x, return_inverse=True)[1]
        bound = covariance * (site[:, None] == site) * np.abs(between / np.outer(sd, sd)).sum(axis=1)[site]
        assert np.linalg.eigvalsh(bound - covariance).min() > -1e-10
        found = as_published(fitted, values[None])
        assert found == pytest.approx(stats.multivariate_normal(mean, bound + noise).logpdf(y), rel=1e-7)

        log_factors = np.zeros(len(sd))
        for index in range(len(sd)):
            block = np.ix_(site == index, site == index)
            log_factors[index] = fitted_log_factor((y - mean)[site == index], covariance[block], noise[block])
        resized = stats.multivariate_normal(mean, bound * np.exp(log_factors)[site] + noise).logpdf(y)
        assert fitted.model.log_likelihood(values[None]) == pytest.approx(
            resized - np.sum(log_factors**2) / 8, rel=1e-6
        )


@pytest.mark.parametrize("true_factor", [0.1, 1.0, 6.0])
def test_the_fitted_size_of_the_error_follows_the_true_one(tmp_path, true_factor):
    build(tmp_path, "estimated", 40)
    (term,) = fitted_on(tmp_path).model.errors.terms
    (link,), (sitewise,) = term.links, term.sitewise
    values = np.tile([0.7, 1.1, 1e-4], (200, 1))
    measured = link.mean(values) + np.sqrt(true_factor) * link.draw_errors(values, np.random.default_rng(0))
    before, after = link.predict(values), link.predict(values)
    sitewise.rescale(after, values[:, 2], sitewise.reduce(measured)[0])
    assert np.median(after[0][1] / before[0][1]) == pytest.approx(true_factor, rel=0.35)


@pytest.mark.parametrize("variant", TERMS)
def test_the_exact_likelihood_equals_the_dense_one(tmp_path, variant):
    x, rig, t, y, noise = build(tmp_path, variant, 5)
    expected = [
        stats.multivariate_normal(
            3 + a * np.sin(b * t * (1 + x)) * np.where(rig == "B", 2, 1),
            noise * (level**2 if variant == "estimated" else 1),
        ).logpdf(y)
        for a, b, level in VALUES
    ]
    np.testing.assert_allclose(calibrant.load(tmp_path).model.log_likelihood(VALUES), expected, rtol=1e-10)


@pytest.mark.parametrize("variant", TERMS)
def test_the_likelihood_of_the_mean_has_the_noise_alone(tmp_path, variant):
    x, rig, t, y, noise = build(tmp_path, variant, 12)
    fitted = fitted_on(tmp_path)
    expected = []
    for values in VALUES:
        mean, _ = dense(fitted, values, x, rig, t)
        level = values[2] if variant == "estimated" else 1
        expected.append(stats.multivariate_normal(mean, level**2 * noise).logpdf(y))
    np.testing.assert_allclose(fitted.through_mean().model.log_likelihood(VALUES), expected, rtol=1e-7)


def test_the_variance_of_an_errors_change_is_that_of_drawn_errors(tmp_path):
    build(tmp_path, "irregular", 12)
    (link,) = fitted_on(tmp_path).links
    rng = np.random.default_rng(0)
    start, end = VALUES[:1], 1.05 * VALUES[:1]
    factors = rng.normal(size=len(link.positions))

    both_ends = np.concatenate([link.inputs(start), link.inputs(end)], axis=1)
    weights = link.emulator.draw_errors(np.repeat(both_ends, 4000, axis=0), rng)
    at_start, at_end = (link.at_measurements(half) for half in np.split(weights, 2, axis=1))
    drawn_variance = np.var((at_end - at_start) @ factors)
    assert link.variance_of_change(start, end, factors[None]).item() == pytest.approx(drawn_variance, rel=0.1)
