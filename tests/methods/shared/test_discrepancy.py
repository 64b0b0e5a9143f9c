"""A discrepancy, through the flows that take one."""

import pytest

import calibrant_flows
import discrepancy_kinds
from helpers import assert_matches, codes, slow_but
from inline import run_inline
from wrong_models import BEAM, PLAIN_BEAM, beam_campaign, beam_errors


@pytest.mark.parametrize(("method", "within"), [("direct", 0.1), ("emulator", 0.25)])
@pytest.mark.slow
def test_the_beam_gives_the_chapters_values(tmp_path, method, within):
    """The beam is calibrated without a discrepancy and then with one, and each is held to its exact moments."""
    for exact in (PLAIN_BEAM, BEAM):
        has_discrepancy = exact is BEAM
        folder = beam_campaign(tmp_path / str(len(exact)), method, has_discrepancy)
        result = run_inline(folder)

        wanted = exact
        if method == "direct":  # Its predictions take 8,000 stored runs, so the benchmark alone makes them all.
            wanted = {name: moments for name, moments in exact.items() if isinstance(name, str)}
        mean_error, sd_error = beam_errors(folder, wanted)
        assert mean_error < within
        assert sd_error < max(within, 0.1)
        assert codes(result.summary()) == []
        assert result.summary()["parameters"]["E"]["least_squares"] == pytest.approx(21.68, abs=0.05)

    # From here on, `result` and `folder` are those with the discrepancy.
    assert result.to_datatree()["discrepancy"]["deflection"].dims == ("chain", "draw", "deflection_point")
    if method == "direct":
        prediction = calibrant_flows.predict(folder, {"x": [7500]}, draws=300, workers=1, quiet=True)
        interval_width = prediction["q97.5"][0] - prediction["q2.5"][0]
        assert prediction["mean"][0] == pytest.approx(-7.42, abs=0.4)
        assert interval_width == pytest.approx(2.9, abs=0.4)


@pytest.mark.long
@pytest.mark.parametrize("kind", slow_but([*discrepancy_kinds.KINDS, "student-t"], "correlated"))
def test_each_kind_of_noise_gives_the_exact_posterior(tmp_path, kind):
    exact = discrepancy_kinds.write(tmp_path, kind, "emulator")
    summary = run_inline(tmp_path).summary()
    assert_matches(summary, exact)
    # An outlier of 1,000 scales is too far off even for Student's 4 degrees of freedom, and is named.
    assert codes(summary) == (["poor-fit"] if kind == "student-t" else [])
