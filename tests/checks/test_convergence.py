"""Chains that stop before they have converged."""

import pytest

from helpers import DIRECT, calls, codes, decay, edit
from inline import run_inline


@pytest.mark.long
def test_too_few_steps_warn_and_more_carry_on(tmp_path):
    decay(tmp_path, DIRECT + "\n[sampler]\nmax_steps = 120")
    assert codes(run_inline(tmp_path).summary()) == ["not-converged"]
    before = len(calls(tmp_path))
    edit(tmp_path, "max_steps = 120", "")
    summary = run_inline(tmp_path).summary()
    assert codes(summary) == []
    assert len(calls(tmp_path)) - before < summary["evaluations"] / 2
    assert summary["runs"] == {"done": 1, "failed": 0}


def test_an_sd_that_hangs_on_a_heavy_tail_warns(tmp_path):
    decay(tmp_path, DIRECT + "\n[sampler]\nmax_steps = 1000")
    edit(tmp_path, "[observations]", 'unused = { prior = "lognormal", mu = 0, sigma = 3 }\n[observations]')
    warnings = {warning["code"]: warning["message"] for warning in run_inline(tmp_path).summary()["warnings"]}
    assert warnings["not-converged"].startswith("The sd of unused is not steady")
