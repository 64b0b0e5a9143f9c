"""Whole flows with their tasks run in this process, against quadrature and closed forms."""

import pytest

from helpers import DIRECT, assert_matches, calls, codes, decay, decay_exact, fixed, methods
from inline import InlinePool, run_inline


@methods
@pytest.mark.long
def test_the_posterior_and_evidence_are_those_of_quadrature(tmp_path, method):
    summary = run_inline(decay(tmp_path, method)).summary()
    moments, log_evidence = decay_exact(tmp_path)

    assert_matches(summary, moments, mean_within=0.12, sd_within=0.08)
    assert summary["log_evidence"] == pytest.approx(log_evidence, abs=0.15)
    assert summary["warnings"] == []
    for statistics in summary["parameters"].values():
        assert statistics["r_hat"] < 1.01
        assert statistics["ess_bulk"] >= 1000


@methods
@pytest.mark.long
def test_constraints_hold_in_the_posterior_and_in_every_run(tmp_path, method):
    """The simulator fails wherever the constraint is broken, so any run there would be warned of."""
    decay(tmp_path, method, body="assert a > 2.9 * b", top='constraints = ["a > 2.9 * b"]')
    summary = run_inline(tmp_path).summary()
    moments, _ = decay_exact(tmp_path, lambda a, b: a > 2.9 * b)

    assert_matches(summary, moments)
    assert "failed-runs" not in codes(summary)


class InterruptingPool(InlinePool):
    """Interrupts its driver, as Ctrl-C would, once so many tasks have ended."""

    def __init__(self, tasks):
        self.tasks_left = tasks

    def map(self, *args):
        for batch in super().map(*args):
            self.tasks_left -= 1
            if self.tasks_left == 0:
                raise KeyboardInterrupt
            yield batch


@pytest.mark.parametrize(("method", "stride"), [(DIRECT, 19), (fixed(12), 6)], ids=["direct", "emulator"])
@pytest.mark.long
def test_interruptions_all_along_change_no_draw_and_repeat_no_call(tmp_path, method, stride):
    """A campaign that is interrupted every `stride` tasks, and resumed, equals one that runs straight through."""
    uninterrupted = run_inline(decay(tmp_path / "whole", method))

    folder = decay(tmp_path / "broken", method)
    interruptions = 0
    while True:
        try:
            result = run_inline(folder, InterruptingPool(stride))
            break
        except KeyboardInterrupt:
            interruptions += 1

    assert interruptions >= 5
    assert result.posterior.identical(uninterrupted.posterior)
    assert sorted(calls(folder)) == sorted(calls(tmp_path / "whole"))
