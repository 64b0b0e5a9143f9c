"""Whole flows with their tasks run in this process, against quadrature and closed forms."""

import pytest

from helpers import DIRECT, assert_matches, calls, codes, decay, decay_exact, fixed, methods
from inline import InlinePool, run_inline


@methods
def test_the_posterior_and_evidence_are_those_of_quadrature(tmp_path, method):
    summary = run_inline(decay(tmp_path, method)).summary()
    moments, log_evidence = decay_exact(tmp_path)
    assert_matches(summary, moments, 0.12, 0.08)
    assert summary["log_evidence"] == pytest.approx(log_evidence, abs=0.15)
    assert summary["warnings"] == []
    assert all(row["r_hat"] < 1.01 and row["ess_bulk"] >= 1000 for row in summary["parameters"].values())


@methods
def test_constraints_hold_in_the_posterior_and_in_every_run(tmp_path, method):
    decay(tmp_path, method, body="assert a > 2.9 * b", top='constraints = ["a > 2.9 * b"]')
    summary = run_inline(tmp_path).summary()
    assert_matches(summary, decay_exact(tmp_path, lambda a, b: a > 2.9 * b)[0])
    assert "failed-runs" not in codes(summary)


class Stopping(InlinePool):
    """Stops its driver once it has made so many tasks."""

    def __init__(self, tasks):
        self.left = tasks

    def map(self, *args):
        for batch in super().map(*args):
            self.left -= 1
            if self.left == 0:
                raise KeyboardInterrupt
            yield batch


@pytest.mark.parametrize(("method", "stride"), [(DIRECT, 19), (fixed(12), 6)], ids=["direct", "emulator"])
def test_interruptions_all_along_change_no_draw_and_repeat_no_call(tmp_path, method, stride):
    whole = run_inline(decay(tmp_path / "whole", method))
    broken, stops = decay(tmp_path / "broken", method), 0
    while True:
        try:
            result = run_inline(broken, Stopping(stride))
            break
        except KeyboardInterrupt:
            stops += 1
    assert stops >= 5
    assert result.posterior.identical(whole.posterior)
    assert sorted(calls(broken)) == sorted(calls(tmp_path / "whole"))
