"""Ranking the parameters by their influence."""

import numpy as np
import pytest

from calibrant_flows.studies.sensitivity import rank_parameters
from helpers import calls, decay, write_csv
from inline import run_inline, session_for

ISHIGAMI = """
seed = 1
simulator.python = "model.py:simulate"
observations.file = "observations.csv"
outputs.y.noise = 1
method.name = "emulator"
[parameters]
""" + "".join(f"{name} = {{ lower = {-np.pi}, upper = {np.pi} }}\n" for name in ("a", "dummy", "b", "c"))


@pytest.mark.long
def test_sensitivity_gives_the_ishigami_indices_and_gives_a_dummy_no_rank(tmp_path, shell):
    (tmp_path / "campaign.toml").write_text(ISHIGAMI)
    formula = "sin(a) + 7 * sin(b) ** 2 + 0.1 * c**4 * sin(a)"
    (tmp_path / "model.py").write_text(f"from math import sin\ndef simulate(a, b, c, dummy): return {{'y': {formula}}}")
    write_csv(tmp_path / "observations.csv", y=[1])
    found = shell.json("sensitivity", tmp_path, "--sets", 250, "--workers", 1)
    rows = [found["outputs"]["y"]["parameters"][name] for name in ("a", "b", "c", "dummy")]
    assert [row["first_order"] for row in rows] == pytest.approx([0.3139, 0.4424, 0, 0], abs=0.03)
    assert [row["total"] for row in rows] == pytest.approx([0.5576, 0.4424, 0.2437, 0], abs=0.03)
    assert (
        min(rows, key=lambda row: row["hsic"]) is rows[3],
        found["unranked"],
        rows[0]["p_value"] < 0.01,
        rows[3]["p_value"] > 0.05,
    ) == (True, ["dummy"], True, True)
    assert found["ranking"] == ["a", "b", "c"]


def test_sensitivity_of_a_finished_campaign_takes_no_run(tmp_path):
    run_inline(decay(tmp_path))
    with session_for(tmp_path) as session:
        rows = rank_parameters(session, None)["outputs"]["y"]["parameters"]
    assert len(calls(tmp_path)) == 24
    assert 0.8 < rows["a"]["first_order"] + rows["b"]["first_order"] < 1 < rows["a"]["total"] + rows["b"]["total"]
