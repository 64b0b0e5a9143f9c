"""Where the priors, and not the measurements, decide."""

import pytest

from calibrant.arrays import thinned
from calibrant.checks.identifiability import linear_view, not_identified
from helpers import decay, edit
from inline import run_inline
from models import decay_model, sampled, uniform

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
    if "surrogate" not in method:  # That has no residuals to differentiate.
        assert "Changes of a and c offset each other" in messages["not-identified"]


def test_a_ridge_that_ends_at_the_bounds_is_not_identified_either():
    model = decay_model(uniform("a", 1, 3), uniform("c", 1.5, 4), amplitude=lambda a, c: a * c)
    draws = sampled(model).values.reshape(-1, 3)
    blind = linear_view(model, thinned(draws, 10))["blind"]
    assert "Changes of a and c offset each other" in not_identified(model.prior, draws, ["a", "c", "b"], blind)
    assert not_identified(model.prior, draws, ["a", "c", "b"], blind=[]) is None, "the widths alone do not show it"
