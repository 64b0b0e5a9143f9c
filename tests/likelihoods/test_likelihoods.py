"""Each structured likelihood against the dense multivariate normal."""

import numpy as np
import pytest
from scipy import linalg, stats

import calibrant
from calibrant.design.plan import fill_to
from calibrant.likelihoods.exact import ExactLikelihood
from calibrant.methods import emulator
from helpers import write_csv
from inline import session_for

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


def build(folder, variant, points, kind="separable"):
    """The campaign's rows, and the dense covariance of their noise at an estimated level of 1."""
    rng = np.random.default_rng(0)
    x, t = np.repeat([0.9, 0.1, 0.5], points), np.tile(np.linspace(3, 0, points), 3)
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


@pytest.mark.parametrize("points", [4, 40], ids=["fewer points than runs", "more"])
@pytest.mark.parametrize("variant", TERMS)
def test_the_emulated_likelihood_equals_the_dense_one(tmp_path, variant, points):
    x, rig, t, y, noise = build(tmp_path, variant, points)
    with session_for(tmp_path) as session, session.stage("simulate"):
        session.simulate(fill_to(session.campaign, session.ledger, 24))
        fitted = emulator.fit(session.campaign, session.ledger, session.stages)
    assert [type(term).__name__ for _, term in fitted.likelihood.terms] == TERMS[variant]

    expected = []
    for values in VALUES:
        mean, covariance = np.empty(len(y)), noise * (values[2] ** 2 if variant == "estimated" else 1)
        for case, training, link in zip("AB", fitted.trainings, fitted.likelihood.outputs["y"][1], strict=False):
            # Perrin's eq. 24-27 on the raw curves, with no basis.
            rows, model = np.flatnonzero(rig == case), link.emulator.kriging
            raw = type(model).condition(model.prior, training.x, training.curves)
            inputs = training.region.to_unit(np.column_stack([np.tile(values[:2], (len(rows), 1)), x[rows]]))
            curves, between = raw.predict_jointly(inputs)
            between += raw.nugget * ((x[rows, None] == x[rows]) - np.eye(len(rows)))
            columns = np.searchsorted(training.coordinates, t[rows])
            mean[rows] = curves[np.arange(len(rows)), columns]
            covariance[np.ix_(rows, rows)] += between * raw.output_covariance()[np.ix_(columns, columns)]
        expected.append(stats.multivariate_normal(mean, covariance).logpdf(y))
    np.testing.assert_allclose(fitted.likelihood(VALUES), expected, rtol=1e-8, atol=1e-8)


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
    np.testing.assert_allclose(ExactLikelihood(calibrant.load(tmp_path))(VALUES), expected, rtol=1e-10)
