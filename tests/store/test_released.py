"""Stores as released versions wrote them. These files are never rewritten; a new format adds its own.

Each is a zip of the folder of a finished campaign for y = a exp(-b t), as `helpers.decay` writes one.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

import calibrant
from calibrant.report.page import render
from calibrant.store.layout import Layout
from helpers import assert_matches, calls
from inline import run_inline


@pytest.mark.parametrize(
    "archive", sorted((Path(__file__).parent / "released").glob("*.zip")), ids=lambda path: path.stem
)
def test_a_released_store_opens_whole_and_resumes(tmp_path, archive):
    shutil.unpack_archive(archive, tmp_path)
    result = calibrant.open(tmp_path)
    summary, runs = result.summary(), result.to_datatree()["runs"]
    assert summary["status"] == "complete"
    assert float(result.posterior["a"].mean()) == pytest.approx(summary["parameters"]["a"]["mean"])
    done = runs.to_dataset().where(runs["status"] == "done", drop=True)
    assert done.sizes["run"] == summary["runs"]["done"] > 0
    np.testing.assert_allclose(done["y"], done["a"] * np.exp(-done["b"] * done["t"]))

    page = render(Layout.of(tmp_path))
    assert "Has the sampler converged?" in page
    assert summary["earlier_algorithm"]
    assert "An earlier algorithm" in page

    stored = {name: (row["mean"], row["sd"]) for name, row in summary["parameters"].items()}
    assert_matches(run_inline(tmp_path).summary(), stored, mean_within=0.4, sd_within=0.3)
    assert not set(calls(tmp_path)) & set(runs["a"].values)
    assert "earlier_algorithm" not in result.summary()
