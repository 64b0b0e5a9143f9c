"""Known values in random mixtures of forms: each file gives those values, at once or with the key that it asks for."""

import numpy as np
import pytest

from calibrant import InputError
from helpers import edit
from untidy_files import read_measurements, read_result, write_measurements, write_result

# The files of these seeds leave open their decimal mark, the order of day and month, or what a quote encloses.
AMBIGUOUS = {60, 141, 235, 346, 364, 378, 471, 525, 532, 580, 604, 624, 692, 722, 747, 763, 912, 913, 946, 961}
# These may be refused for a stray quote beside a ditto mark, or for labels that all begin with a comment mark.
DAMAGED = {343, 450, 800}


@pytest.mark.long
def test_measurements_are_read_rightly(tmp_path):
    for seed in range(1000):
        written = write_measurements(tmp_path, seed)
        try:
            read = read_measurements(tmp_path)
        except InputError as refusal:
            if seed not in AMBIGUOUS | DAMAGED or ", line " not in str(refusal):
                raise
            if seed in DAMAGED:
                continue
            (key,) = (key for key in written.settling if f"{key} = " in str(refusal))
            edit(tmp_path, "[observations]", f"[observations]\n{key} = {written.settling[key]}")
            read = read_measurements(tmp_path)
        assert read == written.known, seed


@pytest.mark.long
def test_results_are_read_rightly(tmp_path):
    for seed in range(500):
        reader, t, y = write_result(tmp_path, seed)
        np.testing.assert_allclose(read_result(tmp_path, reader, t), y, rtol=1e-9, err_msg=f"seed {seed}")
