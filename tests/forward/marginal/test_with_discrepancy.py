"""Eq. 8 under a discrepancy, against the dense formula."""

import numpy as np
import pytest
from scipy import stats

from calibrant_flows.methods.shared.emulation import emulate
from helpers import decay, edit, fixed, write_csv
from inline import session_for

DISCREPANCY = """noise = { column = "sd" }
[outputs.y.discrepancy]
kernel = "matern52"
scale = { lower = 0, upper = 1 }
length = { t = { lower = 0, upper = 100 }, x = 1.5 }
proportional_to = "x"
"""


def ragged(folder, points, method):
    """Two cases; one has two values of x. Times are irregular, and some are repeated."""
    rng = np.random.default_rng(0)
    case, x = np.repeat(["one", "one", "two"], points), np.repeat([1.0, 2.0, 1.0], points)
    t, sd = rng.uniform(0, 4, 3 * points).round(2), rng.uniform(0.04, 0.08, 3 * points)
    y = 2 * np.exp(-0.7 * t) + 0.1 * x * np.sin(2 * t) + rng.normal(0, sd)
    decay(folder, method)
    write_csv(folder / "observations.csv", case=case, x=x, t=t, y=y, sd=sd)
    edit(folder, "noise = 0.05", DISCREPANCY)
    edit(folder, "[observations]", "[controls]\ncase = {}\nx = {}\n[observations]")
    return case, x, t, y, sd


def matern(distance):
    return (1 + 5**0.5 * np.abs(distance) + 5 * distance**2 / 3) * np.exp(-(5**0.5) * np.abs(distance))


@pytest.mark.long
def test_with_an_emulator_its_error_is_added_to_that_covariance(tmp_path, monkeypatch):
    monkeypatch.setattr("calibrant.forward.marginal.with_discrepancy._VARIANCE_SHARE", 1.0)
    case, x, t, y, sd = ragged(tmp_path, 12, fixed(15))
    values = np.array([[1.1, 1.1, 0.2, 0.5]])
    with session_for(tmp_path) as session:
        model = emulate(session).fitted.model
    correlation = (case[:, None] == case) * matern((x[:, None] - x) / 1.5) * matern((t[:, None] - t) / 0.5)
    whole = 0.2**2 * np.outer(x, x) * correlation + np.diag(sd**2)
    without = stats.multivariate_normal(model.forward.mean(values)["y"][0], whole).logpdf(y)
    for link in model.forward.links["y"]:
        (part,), ((_, between),) = link.emulator.parts, link.predict(values)
        along = (part.basis.T * part.variances) @ part.basis
        whole[np.ix_(link.positions, link.positions)] += (
            between[0][np.ix_(link.site_of_value, link.site_of_value)]
            * along[np.ix_(link.column_of_value, link.column_of_value)]
        )
    exact = stats.multivariate_normal(model.forward.mean(values)["y"][0], whole).logpdf(y)
    assert model.log_likelihood(values)[0] == pytest.approx(exact, abs=1e-4)
    assert abs(exact - without) > 0.1
