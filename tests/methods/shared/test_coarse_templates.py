"""Templates that round the parameters so much that new runs repeat old ones."""

import pytest

from calibrant import InputError
from helpers import calls, codes, edit, program
from inline import run_inline


@pytest.mark.timeout(200)
@pytest.mark.parametrize("method", ["likelihood-surrogate", "emulator"])
def test_too_few_distinct_runs_end_the_campaign_with_the_mend(tmp_path, method):
    """The template rounds a and b to 1 or 2, which leaves only four distinct runs."""
    whole_numbers = "{{ '%.0f' % a }} {{ '%.0f' % b }}\n"
    program(tmp_path, f'name = "{method}"\nbudget = 40', template=whole_numbers)
    edit(tmp_path, "upper = 3", "upper = 2.2")
    edit(tmp_path, "lower = 0.2, upper = 1.2", "lower = 1, upper = 2.2")

    with pytest.raises(InputError, match=r"simulator\.templates: .* Write the parameters with more digits"):
        run_inline(tmp_path)
    assert sorted(calls(tmp_path)) == [1, 1, 2, 2]


@pytest.mark.timeout(200)
def test_a_gap_in_the_design_that_no_rounded_run_can_fill_is_given_up(tmp_path):
    """The runs have a = 1 or 2, so the prior above 2 always looks unvisited."""
    program(tmp_path, 'name = "emulator"\nbudget = 40', template="{{ '%.0f' % a }} {{ '%.1f' % b }}\n")
    edit(tmp_path, "upper = 3", "upper = 2.49")

    summary = run_inline(tmp_path).summary()
    assert "emulator-error" in codes(summary)
    assert summary["runs"]["done"] == len(calls(tmp_path)) <= 2 * 11
