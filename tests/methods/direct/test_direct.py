"""The method `direct`."""

import pytest

from helpers import DIRECT, codes, decay
from inline import run_inline


def test_direct_tries_its_failed_evaluations_again_if_asked(tmp_path):
    """Half the posterior fails for want of a licence, and stays cut off until the failures are retried."""
    decay(tmp_path, DIRECT + "\n[sampler]\nmax_steps = 40", body="assert a < 2 or os.path.exists('licence')")
    run_inline(tmp_path)

    (tmp_path / "licence").touch()
    assert run_inline(tmp_path).posterior["a"].max() < 2

    result = run_inline(tmp_path, retry_failed=True)
    assert float((result.posterior["a"] > 2).mean()) == pytest.approx(0.5, abs=0.2)
    assert "failed-runs" not in codes(result.summary())
