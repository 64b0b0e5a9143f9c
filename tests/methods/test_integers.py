"""Inputs that are whole numbers."""

import numpy as np
import pytest

import calibrant
from calibrant.errors import CampaignError
from calibrant.report.page import render
from calibrant.store.layout import Layout
from helpers import edit, write_csv
from inline import run_inline

T = np.linspace(0, 1, 6)


def counted(folder, method, noise):
    """Write y = k (n + t), where k makes up for most of a change in n. Return the exact chance of each n, and k."""
    y = 1.5 * (4 + T) + np.random.default_rng(1).normal(0, noise, len(T))
    write_csv(folder / "observations.csv", t=T, y=y)
    (folder / "model.py").write_text("def simulate(k, n, t):\n    return {'y': k * (len(range(n)) + t)}")
    (folder / "campaign.toml").write_text(
        f"""
        misfit = "ignore"
        constraints = ["n < 7.9"]
        simulator.python = "model.py:simulate"
        parameters.k = {{ lower = 0.5, upper = 3 }}
        parameters.n = {{ lower = 2, upper = 9, integer = true }}
        observations = {{ file = "observations.csv", coordinate = "t" }}
        outputs.y.noise = {noise}
        method.name = "{method}"
        """
    )
    k, n = np.meshgrid(np.linspace(0.5, 3, 5001), np.arange(2, 8))
    weights = np.exp(-np.sum((k[..., None] * (n[..., None] + T) - y) ** 2, axis=-1) / (2 * noise**2))
    weights /= weights.sum()
    mean = np.sum(weights * k)
    return weights.sum(axis=1), mean, np.sqrt(np.sum(weights * (k - mean) ** 2))


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "noise"),
    [
        ("emulator", 0.3),
        ("direct", 0.02),
        pytest.param("direct", 0.3, marks=pytest.mark.slow),
        pytest.param("emulator", 0.02, marks=pytest.mark.slow),
    ],
)
def test_a_calibrated_one_has_the_exact_posterior_over_whole_numbers(tmp_path, method, noise):
    chances, mean, sd = counted(tmp_path, method, noise)
    result = run_inline(tmp_path)
    draws = result.to_datatree()["posterior"]
    shares = [float((draws["n"] == n).mean()) for n in range(2, 8)]
    assert sum(shares) == pytest.approx(1) and shares == pytest.approx(chances, abs=0.06)
    assert (float(draws["k"].mean()), float(draws["k"].std())) == pytest.approx((mean, sd), abs=0.2 * sd)
    assert result.summary()["parameters"]["n"]["mode"] in range(2, 8) and not result.summary()["warnings"]
    assert "data:image" in render(Layout.of(tmp_path))


@pytest.mark.long
def test_an_output_that_jumps_from_one_whole_number_to_the_next_is_not_smoothed(tmp_path):
    counted(tmp_path, "emulator", 0.1)
    (tmp_path / "model.py").write_text("def simulate(k, n, t):\n    return {'y': k * t * (n + 1.5 * (n % 2))}")
    write_csv(tmp_path / "observations.csv", t=T, y=6.5 * T)
    edit(tmp_path / "campaign.toml", "lower = 0.5, upper = 3", "value = 1")
    n = run_inline(tmp_path).summary()["parameters"]["n"]
    assert (n["mean"], n["sd"]) == (5, 0)


@pytest.mark.parametrize("template", ["{{ k }} {{ steps }} {{ layers }}", "ptf #\n#     k     # #steps# #layers#"])
def test_a_fixed_one_and_a_control_are_written_whole_after_the_advice(tmp_path, template):
    (tmp_path / "deck.j2").write_text(template + "\n")
    (tmp_path / "solver.sh").write_text(
        'read k steps layers < deck\nn=$((steps * layers / steps))\nawk "BEGIN { print $k * $n }"'
    )
    write_csv(tmp_path / "observations.csv", layers=[3, 4], y=[6.1, 7.9])
    (tmp_path / "campaign.toml").write_text(
        """
        simulator = { command = "sh solver.sh > out", templates = { deck = "deck.j2" }, results = "out" }
        parameters = { k = { lower = 1, upper = 3 }, steps = { value = 220 } }
        controls.layers = {}
        observations.file = "observations.csv"
        outputs.y.noise = 0.1
        method = { name = "emulator", budget = 20 }
        """
    )
    with pytest.raises(CampaignError, match="`integer = true`"):
        run_inline(tmp_path)
    edit(tmp_path / "campaign.toml", "220", "220, integer = true")
    edit(tmp_path / "campaign.toml", "{}", "{ integer = true }")
    edit(tmp_path / "campaign.toml", "budget = 20", "budget = 40")
    k = run_inline(tmp_path).summary()["parameters"]["k"]
    assert (k["mean"], k["sd"]) == pytest.approx((1.996, 0.02), abs=0.004)


def test_a_template_that_cuts_a_control_to_one_value_is_named_at_once_and_its_advice_works(tmp_path):
    write_csv(tmp_path / "observations.csv", layers=[1, 2], y=[2.2, 15.7])
    (tmp_path / "campaign.toml").write_text(
        """
        simulator = { command = "awk 'BEGIN { print {{ k }} * {{ layers | int }} ^ 3 }' > out", results = "out" }
        parameters.k = { lower = 1, upper = 3 }
        controls.layers = {}
        observations.file = "observations.csv"
        outputs.y.noise = 0.5
        method = { name = "emulator", budget = 48 }
        """
    )
    with pytest.raises(calibrant.InputError, match=r"controls\.layers: the templates round it to 1"):
        run_inline(tmp_path)
    edit(tmp_path / "campaign.toml", "{}", "{ integer = true }")
    k = run_inline(tmp_path).summary()["parameters"]["k"]
    assert (k["mean"], k["sd"]) == pytest.approx((1.966, 0.062), abs=0.01)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("lower = 2,", "lower = 2.5,", "lower = 2.5 is no whole number"),
        ("lower = 2, upper = 9, integer = true", 'prior = "scipy.randint", arguments = [2, 9]', "discrete.*`integer"),
        ("integer = true", 'integer = true, per = "experiment"', "can stick at one whole number"),
        ("upper = 3", 'upper = 3, per = "experiment"', "can stick at one whole number"),
    ],
)
def test_what_cannot_be_whole_is_refused(tmp_path, old, new, said):
    counted(tmp_path, "emulator", 0.3)
    edit(tmp_path / "campaign.toml", old, new)
    with pytest.raises(calibrant.InputError, match=said):
        calibrant.load(tmp_path)
