"""The shipped examples that no other test runs as they stand."""

import pytest

from calibrant.examples import copy
from helpers import codes
from inline import run_inline

OUTBREAK = {"reproduction": 2.2, "reported_share": 0.2, "noise_dispersion_cases": 0.1}


@pytest.mark.parametrize(
    ("name", "warnings", "truth"),
    [
        ("conditional-1", [], {}),
        ("conditional-2", [], {}),
        ("conditional-3", ["no-compensation"], {}),
        pytest.param("outbreak", [], OUTBREAK, marks=pytest.mark.slow),
        pytest.param("impact", [], {"strength": 250, "offset": 15}, marks=pytest.mark.long),
    ],
)
def test_an_example_warns_only_of_what_it_exists_to_show(tmp_path, name, warnings, truth):
    copy(name, tmp_path)
    summary = run_inline(tmp_path).summary()
    assert codes(summary) == warnings
    assert all(
        summary["parameters"][key]["q2.5"] < one < summary["parameters"][key]["q97.5"] for key, one in truth.items()
    )
