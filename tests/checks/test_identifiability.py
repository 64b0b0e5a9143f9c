"""Where the priors, and not the measurements, decide."""

import pytest

from helpers import decay, edit
from inline import run_inline

METHOD = 'name = "likelihood-surrogate"\nbudget = 60\ntrajectories = 30'


@pytest.mark.parametrize("method", ['name = "direct"', 'name = "emulator"\nbudget = 60', METHOD.replace("60", "150")])
@pytest.mark.long
def test_every_method_says_what_the_prior_decides(tmp_path, method):
    folder = decay(tmp_path, method, body="a = a + others['c']")
    edit(folder, "[observations]", "c = { lower = -0.5, upper = 0.5 }\n[observations]")
    edit(folder, "lower = 0.2, upper = 1.2", "lower = 0.2, upper = 0.69")
    messages = {one["code"]: one["message"] for one in run_inline(folder).summary()["warnings"]}
    assert "b = 0.69" in messages["at-bound"]
    assert "say little of c:" in messages["not-identified"]


def test_a_ridge_that_ends_at_the_bounds_is_not_identified_either(tmp_path):
    folder = decay(tmp_path, 'name = "direct"', body="a = a * others['c']")
    edit(folder, "[observations]", "c = { lower = 1.5, upper = 4 }\n[observations]")
    assert "Changes of a and c offset each other" in run_inline(folder).summary()["warnings"][-1]["message"]
