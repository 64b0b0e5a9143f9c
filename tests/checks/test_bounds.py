"""A posterior that presses against a bound."""

from helpers import decay, edit, fixed
from inline import run_inline


def test_a_posterior_against_a_bound_is_named(tmp_path):
    edit(decay(tmp_path, fixed(40)), "lower = 1, upper = 3", "lower = 1, upper = 1.95")
    (warning,) = run_inline(tmp_path).summary()["warnings"]
    assert (warning["code"], "a = 1.95" in warning["message"]) == ("at-bound", True)
