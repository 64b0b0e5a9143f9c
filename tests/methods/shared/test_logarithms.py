"""Runs whose outputs have no logarithm, in each method that stores its runs."""

import pytest

from calibrant.report.status import progress
from calibrant.store.layout import Layout
from helpers import decay, edit
from inline import run_inline


@pytest.mark.parametrize("method", ["emulator", "likelihood-surrogate", "conditional"])
@pytest.mark.long
def test_a_run_without_a_logarithm_is_left_out_and_its_output_named(tmp_path, method):
    decay(tmp_path, f'name = "{method}"', body="if a > 2.6: return {'y': -np.exp(-b * t)}")
    edit(tmp_path, "noise = 0.05", 'noise = 0.2\ntransform = "log"')
    if method == "conditional":
        edit(tmp_path, "lower = 0.2, upper = 1.2 }", 'lower = 0.65, upper = 0.75, role = "upstream" }')

    result = run_inline(tmp_path)
    summary = result.summary()
    warnings = {warning["code"]: warning["message"] for warning in summary["warnings"]}
    assert "'y' is not positive, so it has no logarithm" in warnings["failed-runs"]
    assert summary["parameters"]["a"]["mean"] == pytest.approx(2, abs=0.3)

    count = int((result.runs["a"] > 2.6).sum())
    assert warnings["failed-runs"].startswith(f"{count} of ")
    assert summary["runs"]["failed"] == progress(Layout.of(tmp_path))["runs"]["failed"] == count
