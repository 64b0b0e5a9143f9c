"""Failed runs, and their bearing on the posterior."""

import pytest

from helpers import DIRECT, assert_matches, decay, decay_exact, methods
from inline import run_inline


@methods
@pytest.mark.parametrize(("edge", "said"), [(2.6, "lies away"), (2.0, "lies near")])
@pytest.mark.long
def test_failures_are_reported_with_their_bearing_on_the_posterior(tmp_path, method, edge, said):
    summary = run_inline(decay(tmp_path, method, body=f"if a > {edge}: raise RuntimeError('diverged')")).summary()
    (message,) = [warning["message"] for warning in summary["warnings"] if warning["code"] == "failed-runs"]
    assert said in message
    assert "RuntimeError: diverged" in message
    if method == DIRECT or edge > 2:
        assert_matches(summary, decay_exact(tmp_path, lambda a, b: a <= edge)[0])
    assert method == DIRECT or f"all where a > {edge:.0f}"[:-1] in message
