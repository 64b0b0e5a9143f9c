"""Predictions, against a linear model's closed forms."""

import shutil

import numpy as np
import pandas as pd
import pytest

import calibrant
import calibrant_flows
from helpers import DIRECT, assert_matches, decay, edit, fixed, write_csv
from inline import run_inline

LINEAR = """
import numpy as np

def simulate(a, b, x, rig):
    t = np.linspace(0, 6, 13)
    gain = {"steel": 1.0, "brass": 2.0}[rig]
    return {"t": t, "y": gain * a + b * x * t, "peak": np.exp(a - b), "spare": 3 * a + t}
"""


@pytest.fixture(scope="module", params=[DIRECT, fixed(30)], ids=["direct", "emulator"])
def linear(request, tmp_path_factory):
    """Curves, a log scalar, an unmeasured output, cases and ragged coordinates, with a Gaussian posterior."""
    folder, rng = tmp_path_factory.mktemp("linear"), np.random.default_rng(1)
    x, rig = np.repeat([1.0, 2.0, 1.5], [4, 3, 5]), np.repeat(["steel", "steel", "brass"], [4, 3, 5])
    t = rng.uniform(0, 5, 12)
    design = np.vstack([np.column_stack([np.where(rig == "brass", 2, 1), x * t]) / 0.3, [[5, -5]] * 3, np.eye(2)])
    data = design @ [0.5, -0.4] + rng.normal(size=17)
    data[-2:] = 0
    peak = np.exp(0.2 * np.repeat(data[12:15], [4, 3, 5]))
    write_csv(folder / "observations.csv", x=x, rig=rig, t=t, y=0.3 * data[:12], peak=peak)
    (folder / "model.py").write_text(LINEAR)
    normal = '{ prior = "normal", mu = 0, sigma = 1 }'
    (folder / "campaign.toml").write_text(
        f'[simulator]\npython = "model.py:simulate"\n[parameters]\na = {normal}\nb = {normal}\n'
        '[controls]\nx = {}\nrig = {}\n[observations]\nfile = "observations.csv"\ncoordinate = "t"\n'
        '[outputs]\ny = { noise = 0.3 }\npeak = { noise = 0.2, transform = "log" }\nspare = {}\n'
        f"[method]\n{request.param.replace('30', '160')}"
    )
    covariance = np.linalg.inv(design.T @ design)
    run_inline(folder)
    return folder, covariance @ design.T @ data, covariance


@pytest.mark.long
def test_several_kinds_of_output_at_once(linear):
    folder, mean, covariance = linear
    moments = dict(zip("ab", zip(mean, np.sqrt(np.diag(covariance)), strict=True), strict=True))
    assert_matches(calibrant.open(folder).summary(), moments)
    tree = calibrant.open(folder).to_datatree()
    np.testing.assert_allclose(np.log(tree["posterior_predictive"]["peak"]).mean(), mean[0] - mean[1], atol=0.04)
    assert float(np.log(tree["posterior_predictive"]["peak"]).std()) == pytest.approx(0.21, rel=0.15)


@pytest.mark.long
def test_predictions_are_the_closed_forms(linear):
    folder, mean, covariance = linear
    points = pd.DataFrame({"x": [1.2, 1.5, 1.2], "rig": ["steel", "brass", "steel"], "t": [5.9, 1.0, 0.0]})
    found = calibrant_flows.predict(folder, points, draws=400, workers=1, quiet=True)
    assert list(found.columns) == ["x", "rig", "t", "output", "mean", "sd", "q2.5", "q97.5"]
    assert found["output"].tolist() == ["y", "peak", "spare"] * 3
    for row in found[found["output"] != "peak"].to_dict("records"):
        slope, offset = ([2 if row["rig"] == "brass" else 1, row["x"] * row["t"]], 0)
        if row["output"] == "spare":
            slope, offset = [3, 0], row["t"]
        centre, sd = slope @ mean + offset, np.sqrt(slope @ covariance @ slope)
        assert row["mean"] == pytest.approx(centre, abs=0.25 * sd)
        assert row["sd"] == pytest.approx(sd, rel=0.2)
        assert row["q97.5"] == pytest.approx(centre + 1.96 * sd, abs=0.5 * sd)
    np.testing.assert_allclose(found[found["output"] == "peak"]["mean"], np.exp(mean[0] - mean[1]), rtol=0.03)
    assert calibrant.open(folder).summary()["runs"]["done"] <= 160


@pytest.mark.parametrize("linear", [fixed(30)], indirect=True, ids=["emulator"])
@pytest.mark.parametrize(
    ("point", "said"),
    [
        ((7.0, "steel", 1.0), "outside the simulated range"),
        ((1.0, "tin", 1.0), "no experiment"),
        ((1.0, "steel", 8.0), "cover t = 0 to 6"),
    ],
)
@pytest.mark.long
def test_an_emulator_refuses_to_extrapolate(linear, point, said):
    with pytest.raises(calibrant.InputError, match=said):
        calibrant_flows.predict(linear[0], pd.DataFrame([point], columns=["x", "rig", "t"]))


@pytest.mark.long
def test_an_outdated_posterior_predicts_nothing(linear, tmp_path):
    folder = shutil.copytree(linear[0], tmp_path / "copy")
    edit(folder, "noise = 0.3", "noise = 0.4")
    with pytest.raises(calibrant.InputError, match="has changed since"):
        calibrant_flows.predict(folder, pd.DataFrame({"x": [1], "rig": ["steel"], "t": [1]}))


@pytest.mark.long
def test_coarse_curves_are_not_trusted_between_their_points(tmp_path, caplog):
    t = np.array([0, 4, 8.0])
    write_csv(decay(tmp_path, fixed(30)) / "observations.csv", t=t, y=2 * np.exp(-0.7 * t))
    calibrant_flows.run(tmp_path, workers=1, tracking=False, quiet=True)
    found = calibrant_flows.predict(tmp_path, {"t": [0.0, 2.0]})
    assert found["sd"][0] < 0.06
    assert found["q2.5"][1] < 2 * np.exp(-1.4) < found["q97.5"][1]
    assert "interpolating" in caplog.text
    edit(tmp_path / "observations.csv", "\n4.0,", f"\n1.0,{2 * np.exp(-0.7)}\n4.0,")
    summary = calibrant_flows.run(tmp_path, workers=1, tracking=False, quiet=True, keep_runs=True).summary()
    assert any("never given" in warning["message"] for warning in summary["warnings"])
