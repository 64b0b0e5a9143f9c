"""The method `direct`."""

import numpy as np
import pytest

import calibrant
from calibrant.simulators.process import close_processes
from helpers import DIRECT, codes, decay
from inline import run_inline


@pytest.mark.long
def test_direct_tries_its_failed_evaluations_again_if_asked(tmp_path):
    """Half the posterior fails for want of a licence, and stays cut off until the failures are retried."""
    decay(tmp_path, DIRECT + "\n[sampler]\nmax_steps = 40", body="assert a < 2 or os.path.exists('licence')")
    run_inline(tmp_path)

    (tmp_path / "licence").touch()
    assert run_inline(tmp_path).posterior["a"].max() < 2

    result = run_inline(tmp_path, retry_failed=True)
    assert float((result.posterior["a"] > 2).mean()) == pytest.approx(0.5, abs=0.2)
    assert "failed-runs" not in codes(result.summary())


def test_the_simulators_process_loads_no_heavy_library_to_compare_its_runs(tmp_path):
    decay(tmp_path, DIRECT, body="import sys; assert not {'scipy', 'pydantic', 'pandas'} & set(sys.modules)")
    try:
        assert np.isfinite(calibrant.load(tmp_path).model.log_likelihood(np.array([[2.0, 0.7]])))
    finally:
        close_processes()
