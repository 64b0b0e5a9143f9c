"""Simulators that cannot fit their measurements, and outputs that span decades."""

import numpy as np
import pytest

import public_data
import rod
import stress_families
from calibrant import load
from calibrant.forward.emulators.transform import OutputTransform
from calibrant.learn.emulator.sizes import emulator_sizes
from helpers import assert_matches, codes, edit, fixed, needs_data, write_csv
from inline import run_inline
from stress_problems import Problem

FAMILIES = {family.function.__name__: family for family in stress_families.TUNING}


@pytest.fixture(scope="module")
def streaky():
    """A vibration of 300 points, with correlated errors three times the stated noise; and its exact posterior."""
    problem = Problem.draw(FAMILIES["vibration"], 0)
    assert (problem.misfit, len(problem.y), problem.estimates_noise) == ("correlated errors", 300, False)
    return problem, problem.exact(steps=900)


@pytest.mark.long
@pytest.mark.slow
def test_a_misfit_is_not_taken_for_emulator_error(tmp_path, streaky):
    problem, exact = streaky
    summary = run_inline(problem.write(tmp_path)).summary()
    assert_matches(summary, exact)
    assert codes(summary) == ["poor-fit"]
    assert summary["emulator"]["anchor"].keys() == exact.keys()


@pytest.mark.parametrize("from_table", [False, True], ids=["design", "table"])
@pytest.mark.long
def test_runs_that_were_not_picked_give_a_misfit_honest_widths(tmp_path, streaky, from_table):
    problem, exact = streaky
    folder = problem.write(tmp_path / "first", fixed(60))
    if from_table:
        store = run_inline(folder).path
        folder = problem.write(tmp_path / "second")
        edit(folder, 'python = "model.py:simulate"', f'table = "{store}"')

    summary = run_inline(folder).summary()
    assert codes(summary) == ["emulator-error"]
    for name, (mean, _) in exact.items():
        found = summary["parameters"][name]
        low, high = problem.family.priors[name]
        assert abs(found["mean"] - mean) < 3 * found["sd"] < (high - low) / 4


@pytest.mark.slow
@pytest.mark.long
def test_a_misfit_under_transposition_is_that_of_the_simulator(tmp_path, streaky):
    problem, exact = streaky
    folder = problem.write(tmp_path, 'name = "transposition"\nerror = "uniform"\ninitial = 30\nbudget = 120')
    edit(folder, "lower = -0.5, upper = 0.5", 'lower = -0.5, upper = 0.5, role = "model-error"')
    assert_matches(run_inline(folder).summary(), exact, mean_within=0.4)


@pytest.mark.slow
def test_a_discrepancy_too_smooth_for_the_misfit_gives_directs_posterior(tmp_path, streaky):
    problem, _ = streaky
    summaries = []
    for method in ("direct", "emulator"):
        folder = problem.write(tmp_path / method, f'name = "{method}"')
        write_csv(folder / "y.csv", x=problem.x[::3], t=problem.t[::3], y=problem.y[::3])
        discrepancy = f'discrepancy = {{ kernel = "squared-exponential", scale = {problem.noise}, length = 4 }}'
        edit(folder, "[method]", f"{discrepancy}\n[method]")
        summaries.append(run_inline(folder).summary())

    by_direct, by_emulator = summaries
    assert_matches(by_emulator, {name: (row["mean"], row["sd"]) for name, row in by_direct["parameters"].items()})


@pytest.mark.long
@pytest.mark.slow
def test_outputs_over_decades_need_no_transform(tmp_path):
    problem = Problem.draw(FAMILIES["growth"], 0)
    corners = problem.simulate(np.array([[0.0, 0, 1], [1, 1, 0]])).max(axis=1)
    assert corners[1] > 1e8 * corners[0]

    result = run_inline(problem.write(tmp_path))
    assert_matches(result.summary(), problem.exact(steps=900))
    assert "emulator-error" not in codes(result.summary())


@pytest.mark.parametrize("linear_width", [0.0, 0.3, np.inf])
def test_a_compression_is_undone_with_its_own_slope(linear_width):
    transform = OutputTransform(linear_width)
    values = np.geomspace(1e-9, 1e30, 14)
    compressed = transform.compress(values)
    np.testing.assert_allclose(transform.expand(compressed), values, rtol=1e-12)

    step = 1e-6 * np.abs(compressed) + 1e-8
    differences = (transform.expand(compressed + step) - transform.expand(compressed - step)) / (2 * step)
    np.testing.assert_allclose(transform.slope(compressed), differences, rtol=1e-6)


@pytest.mark.long
def test_a_dominant_emulator_error_is_said_alone_and_without_a_size(tmp_path, streaky):
    problem, _ = streaky
    (warning,) = run_inline(problem.write(tmp_path, fixed(12))).summary()["warnings"]
    assert warning["code"] == "emulator-error"
    assert "dominates" in warning["message"]
    assert "times the sd" not in warning["message"]


@pytest.mark.parametrize("count", [24, 48])
def test_many_parameters_leave_most_of_ten_runs_each_for_picks(tmp_path, count):
    sizes = emulator_sizes(load(rod.write(tmp_path, count, seed=0)))
    assert count + 4 < sizes.initial <= 10 * count - 5 * sizes.batch


@needs_data
@pytest.mark.slow
@pytest.mark.parametrize(
    ("write", "exact", "warnings"),
    [
        (public_data.hymod, public_data.HYMOD_EXACT, ["poor-fit", "at-bound"]),
        (public_data.mgh10, public_data.MGH10_EXACT, []),
    ],
    ids=["hymod", "mgh10"],
)
def test_real_measurements(tmp_path, write, exact, warnings):
    summary = run_inline(write(tmp_path, seed=1)).summary()
    assert_matches(summary, exact)
    assert codes(summary) == warnings


@needs_data
def test_the_elliptic_benchmark_gives_its_published_test_values():
    model = {}
    exec(public_data.POISSON, model)
    thetas, outputs = (
        np.loadtxt(public_data.DATA / "poisson-64" / name, delimiter=",", skiprows=1)[:, 1:].T
        for name in ("test_theta.csv", "test_z.csv")
    )
    for theta, published in zip(thetas, outputs, strict=True):
        simulated = model["simulate"](**{f"theta{k}": value for k, value in enumerate(theta)})
        np.testing.assert_allclose(simulated["y"], published, rtol=1e-6)
