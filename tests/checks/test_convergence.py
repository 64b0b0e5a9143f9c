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
