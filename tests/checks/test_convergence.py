"""Chains that stop before they have converged."""

import pytest

from calibrant.checks.convergence import not_converged
from calibrant.learn.problem import Problem
from calibrant.model.priors.marginal import Marginal
from calibrant.model.priors.prior import Axis
from helpers import DIRECT, calls, codes, decay, edit
from inline import run_inline
from models import decay_model, sampled, uniform


@pytest.mark.long
@pytest.mark.slow
def test_too_few_steps_warn_and_more_carry_on(tmp_path):
    decay(tmp_path, DIRECT + "\n[sampler]\nmax_steps = 120")
    assert codes(run_inline(tmp_path).summary()) == ["not-converged"]
    before = len(calls(tmp_path))
    edit(tmp_path, "max_steps = 120", "")
    summary = run_inline(tmp_path).summary()
    assert codes(summary) == []
    assert len(calls(tmp_path)) - before < summary["evaluations"] / 2
    assert summary["runs"] == {"done": 1, "failed": 0}


def test_an_sd_that_hangs_on_a_heavy_tail_warns():
    unused = Axis("unused", Marginal.create("lognormal", mu=0, sigma=3))
    model = decay_model(uniform("a", 1, 3), unused, amplitude=lambda a, unused: a)
    problem = Problem(prior=model.prior, data=model.data, simulator=None)
    (warning,) = not_converged(problem, sampled(model, max_steps=1000))
    assert warning.code == "not-converged"
    assert warning.message.startswith("The sd of unused is not steady")
