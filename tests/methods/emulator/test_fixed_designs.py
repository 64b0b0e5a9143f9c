"""The method `emulator` on a fixed design."""

import pytest

import calibrant
from helpers import assert_matches, calls, codes, decay, decay_exact, edit, fixed, write_csv
from inline import run_inline


def test_too_few_runs_warn(tmp_path):
    decay(tmp_path, fixed(7), body="b = b + 0.2 * np.sin(9 * a)")
    edit(tmp_path, "noise = 0.05", "noise = 0.01")
    assert "emulator-error" in codes(run_inline(tmp_path).summary())


@pytest.mark.long
def test_edits_keep_and_use_the_runs(tmp_path):
    """A new prior takes no new run, and a larger design adds its runs within that prior."""
    first_runs = run_inline(decay(tmp_path, fixed(12))).runs

    edit(tmp_path, "a = { lower = 1, upper = 3 }", 'a = { prior = "normal", mu = 1.8, sigma = 0.02 }')
    assert calibrant.open(tmp_path).summary()["outdated"]
    assert run_inline(tmp_path).summary()["parameters"]["a"]["mean"] < 1.9
    assert len(calls(tmp_path)) == 12

    edit(tmp_path, "= 12", "= 20")
    result = run_inline(tmp_path)
    assert len(calls(tmp_path)) == result.summary()["runs"]["done"] == 20
    assert result.runs.isel(run=slice(12)).equals(first_runs)
    assert (abs(result.runs["a"][12:] - 1.8) < 0.07).all()


@pytest.mark.long
def test_fixing_a_parameter_keeps_the_runs_but_another_fixed_value_cannot(tmp_path):
    # Runs in which b varied serve for any value of it.
    freed = decay(tmp_path / "freed", fixed(40))
    run_inline(freed)
    edit(freed, "b = { lower = 0.2, upper = 1.2 }", "b = { value = 0.7 }")
    summary = run_inline(freed).summary()
    exact, _ = decay_exact(freed, lambda a, b: abs(b - 0.7) < 1e-6)
    assert_matches(summary, {"a": exact["a"]})
    assert len(calls(freed)) == 40

    # Runs at one value of b say nothing of another.
    decay(tmp_path, fixed(8))
    edit(tmp_path, "b = { lower = 0.2, upper = 1.2 }", "b = { value = 0.7 }")
    run_inline(tmp_path)
    edit(tmp_path, "value = 0.7", "value = 0.8")
    with pytest.raises(calibrant.InputError, match="8 made with other inputs or fixed values"):
        run_inline(tmp_path)


def test_a_case_that_never_works_stops_the_campaign_with_its_error(tmp_path):
    decay(tmp_path, 'name = "emulator"', body="assert others['rig'] == 'A', 'no such rig'")
    write_csv(tmp_path / "observations.csv", rig=list("AABB"), t=[0, 1, 0, 1], y=[2, 1, 2, 1])
    edit(tmp_path, "[observations]", "[controls]\nrig = {}\n[observations]")
    with pytest.raises(calibrant.CampaignError, match="no such rig"):
        run_inline(tmp_path)
    assert len(calls(tmp_path)) < 40
