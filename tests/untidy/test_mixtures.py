"""Known values in random mixtures of forms: each file gives those values or a refusal that names it, never others."""

import numpy as np
import pytest

from calibrant import InputError
from untidy_files import read_measurements, read_result, write_measurements, write_result


@pytest.mark.parametrize("first_seed", [0, 1000, 2000])
def test_measurements_are_read_rightly_or_not_at_all(tmp_path, first_seed):
    refusals = []
    for seed in range(first_seed, first_seed + 350):
        written = write_measurements(tmp_path, seed)
        try:
            assert read_measurements(tmp_path) == written.known, seed
        except InputError as refusal:
            refusals.append(str(refusal))

    assert 0 < len(refusals) < 20
    for refusal in refusals:
        assert ", line " in refusal
        assert any(mend in refusal for mend in ("decimal = ", "date_format = ", "quotes = ", "is not a number"))


def test_results_are_read_rightly(tmp_path):
    for seed in range(500):
        reader, t, y = write_result(tmp_path, seed)
        np.testing.assert_allclose(read_result(tmp_path, reader, t), y, rtol=1e-9, err_msg=f"seed {seed}")
