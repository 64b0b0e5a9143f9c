"""Sizes that fill a cluster, and the estimate of a campaign's cost."""

from dataclasses import replace

import pytest

import calibrant
from calibrant.learn.rounds import Sizes
from calibrant_flows.cost import Allocation, estimate_cost
from calibrant_flows.methods.catalogue import flow_of
from clusters import QUIET, profile
from helpers import calls, decay


@pytest.mark.parametrize(
    ("keys", "slots", "sizes"),
    [
        ('"emulator"', 1, (16, 4, 160)),
        ('"emulator"', 8, (16, 8, 160)),
        ('"emulator"', 6, (18, 6, 160)),
        ('"emulator"', 64, (53, 21, 160)),
        ('"emulator"\nbudget = 600', 64, (64, 64, 600)),
        ('"emulator"\ninitial = 10\nbatch = 3', 8, (10, 3, 160)),
        ('"emulator"\ninitial = 20\nbudget = 20', 8, (20, 4, 20)),
        ('"likelihood-surrogate"', 16, (32, 16, 140)),
    ],
)
def test_default_sizes_fill_the_slots_as_far_as_five_rounds_remain(tmp_path, keys, slots, sizes):
    campaign = replace(calibrant.load(decay(tmp_path, f"name = {keys}")), slots=slots)
    assert flow_of(campaign).round_sizes(campaign) == sizes


@pytest.mark.slow
def test_the_sizes_of_a_cluster_are_kept_when_the_campaign_moves(slurm, shell, tmp_path):
    slurm("run", decay(tmp_path, 'name = "emulator"'), *profile(tmp_path, cores=3), QUIET)
    result = calibrant.open(tmp_path)
    batches = result.runs["batch"].values.tolist()
    assert (batches.count(0), batches.count(1)) == (18, 6)
    assert "of the time that they were held" in (tmp_path / "report.html").read_text()

    posterior = result.posterior.load()
    shell("run", tmp_path, "--workers", 1, QUIET)
    slurm("run", tmp_path, *profile(tmp_path, cores=13), QUIET)
    assert len(calls(tmp_path)) == len(batches)
    assert calibrant.open(tmp_path).posterior.identical(posterior)


def test_the_cost_counts_rounds_that_wait_for_their_slowest_run_and_idle_slots():
    hour = 3600
    cost = estimate_cost(Sizes(16, 4, 40), Allocation(4, jobs=2, cores_per_job=8), hour, longest_seconds=2 * hour)
    assert cost.rounds == 6
    assert cost.wall_seconds / hour == pytest.approx((1 + 2) + 6 * 2, rel=0.01)
    assert cost.core_hours == pytest.approx((1 + 2) * 16 + 6 * 2 * 8, rel=0.01)
