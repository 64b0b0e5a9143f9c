"""`fidelity`: the finest level's posterior from cheap levels, held against quadrature."""

import io

import numpy as np
import pandas as pd
import pytest

import calibrant
import calibrant_flows
from calibrant.errors import InputError
from calibrant.examples import copy
from calibrant.store.layout import Layout
from calibrant.store.ledger import PURPOSE
from calibrant.store.store import Store
from helpers import TIMES, assert_matches, browser_page, codes, decay, decay_exact, edit, executable, program, slow_but
from inline import run_inline

EMULATOR = 'name = "emulator"'
LEVELS = 'fidelity = { name = "mesh", levels = ["coarse", "fine"], costs = [1, 20] }'
BIASED = "(1.1 * a + 0.1) * np.exp(-1.25 * b * t)"
"""Its posterior lies about seven sds from the fine level's."""


def levelled(folder, coarse=BIASED, method=EMULATOR, levels=LEVELS):
    body = f"if others['mesh'] == 'coarse':\n    return {{'y': {coarse}}}"
    body += "\nif others['mesh'] == 'middle':\n    return {'y': 1.02 * a * np.exp(-1.05 * b * t)}"
    return decay(folder, method, body, levels)


def formula(a, b, mesh):
    return (1.1 * a + 0.1) * np.exp(-1.25 * b * TIMES) if mesh == "coarse" else a * np.exp(-b * TIMES)


def assert_is_of_fine_level(summary, folder):
    assert_matches(summary, decay_exact(folder)[0])
    assert not codes(summary)


def test_the_example_answers_for_the_fine_mesh_and_reports_the_gap(tmp_path, shell):
    copy("fin", tmp_path)
    shell("run", tmp_path, "--no-tracking", "--workers", 1)
    summary = shell.json("summary", tmp_path)
    runs = summary["fidelity"]["runs"]
    assert list(runs) == ["10", "200"] and runs["200"] <= 10
    assert summary["fidelity"]["cost"] == pytest.approx(runs["200"] + runs["10"] / 20)
    assert abs(summary["parameters"]["film"]["mean"] - 25) < 3 * summary["parameters"]["film"]["sd"]

    model = {}
    exec((tmp_path / "model.py").read_text(), model)
    draws = calibrant.open(tmp_path).posterior.to_dataframe().sample(300, random_state=0)
    exact = [model["simulate"](row.film, row.contact, 200)["heat_flow"] for row in draws.itertuples()]
    answer = shell.json("answer", tmp_path, "--workers", 1)["cooling"]
    assert answer["mean"] == pytest.approx(np.mean(exact), abs=0.25 * np.std(exact))
    gap = summary["fidelity"]["gaps"]["10"]["heat_flow"]
    assert abs(gap["value"] - gap["finest"]) > 10 * np.std(exact)

    assert "the posterior for cells = 200" in " ".join(shell("summary", tmp_path).stdout.split())
    shell("report", tmp_path, "--output", tmp_path / "report.html")
    with browser_page() as page:
        page.goto((tmp_path / "report.html").as_uri())
        assert f"{gap['finest']:.5g}" in page.locator("table", has_text="largest gap").inner_text()


THREE = 'fidelity = { name = "mesh", levels = ["coarse", "middle", "fine"], costs = [1, 5, 50] }'
USEFUL = {
    "three levels": (BIASED, EMULATOR, THREE),
    "asynchronous": (BIASED, f"{EMULATOR}\nasynchronous = true", LEVELS),
    "its own coordinates": ("a * np.exp(-b * np.linspace(0, 4, 4)), 't': np.linspace(0, 4, 4)", EMULATOR, LEVELS),
    "rough": (f"{BIASED} + 0.05 * np.sin(1e6 * (a + b + t))", EMULATOR, LEVELS),
}


@pytest.mark.parametrize("case", slow_but(USEFUL, "three levels"))
def test_a_biased_level_saves_fine_runs(tmp_path, case):
    summary = run_inline(levelled(tmp_path, *USEFUL[case])).summary()
    assert_is_of_fine_level(summary, tmp_path)
    assert not summary["fidelity"]["dropped"]
    assert summary["fidelity"]["cost"] < 14  # The fine level alone takes 20.


@pytest.mark.parametrize(
    ("coarse", "costs", "reason"),
    [
        ("np.sin(9 * a + 7 * b * t)", "[1, 20]", "do not change from run to run as those of fine"),
        ("1 / 0", "[1, 20]", "no usable result"),
        pytest.param(BIASED, "[9, 10]", "costs 90%", marks=pytest.mark.slow),
    ],
)
def test_a_level_that_does_not_help_is_dropped(tmp_path, coarse, costs, reason):
    summary = run_inline(levelled(tmp_path, coarse, levels=LEVELS.replace("[1, 20]", costs))).summary()
    assert_is_of_fine_level(summary, tmp_path)
    assert reason in summary["fidelity"]["dropped"]["coarse"]
    assert summary["fidelity"]["cost"] <= 25


@pytest.mark.slow
def test_a_false_mode_of_the_cheap_level_is_left_behind(tmp_path):
    folded = "(2 + abs(a - 1.7) - 0.3) * np.exp(-b * t) * (1 + 0.1 * (a > 1.7) * t)"
    summary = run_inline(levelled(tmp_path, folded)).summary()
    assert_is_of_fine_level(summary, tmp_path)
    assert summary["fidelity"]["cost"] <= 25


def test_the_budget_counts_cost_and_too_few_fine_runs_are_warned_of(tmp_path):
    summary = run_inline(levelled(tmp_path, method=f"{EMULATOR}\nbudget = 5")).summary()
    assert summary["fidelity"]["cost"] <= 5 < summary["runs"]["done"]
    assert "emulator-error" in codes(summary)


def test_a_fine_level_that_never_works_stops_the_campaign(tmp_path):
    folder = decay(tmp_path, EMULATOR, "assert others['mesh'] == 'coarse', 'out of memory'", LEVELS)
    with pytest.raises(calibrant.CampaignError, match=r"(?s)mesh='fine'.*out of memory"):
        run_inline(folder)


@pytest.mark.slow
def test_a_search_runs_the_cheap_level(tmp_path):
    folder = levelled(tmp_path)
    edit(folder, "lower = 1, upper = 3", "lower = -300, upper = 1000")
    edit(folder, "lower = 0.2, upper = 1.2", "lower = -8, upper = 60")
    result = run_inline(folder)
    assert_is_of_fine_level(result.summary(), tmp_path)
    searched = result.runs["mesh"].to_numpy()[Store(Layout.of(folder)).ledger[PURPOSE] == "search"]
    assert 0 < 5 * np.sum(searched == "fine") < np.sum(searched == "coarse")


def meshed_program(folder):
    """A program that is 10% off unless its deck names the fine mesh."""
    body = "grep -q fine.msh input.dat && test -f fine.msh || a=$(awk -v a=$a 'BEGIN { print 1.1 * a }')"
    program(folder, EMULATOR, body, template="{{ a }} {{ b }}\ncoarse.msh\n")
    for name in ("coarse.msh", "fine.msh"):
        (folder / name).write_text(name)
    return folder


def add_levels(folder):
    edit(folder / "input.j2", "coarse.msh", "{{ mesh }}")
    edit(
        folder,
        "[simulator]",
        '[simulator]\nfidelity = { name = "mesh", levels = ["coarse.msh", "fine.msh"], costs = [1, 20] }',
    )


def test_a_finished_coarse_campaign_gains_a_fine_level_and_keeps_its_runs(tmp_path, shell):
    folder = meshed_program(tmp_path)
    before = run_inline(folder).summary()["runs"]["done"]
    add_levels(folder)
    shell("run", folder, "--no-tracking", "--workers", 1)
    result = calibrant.open(folder)
    assert_matches(result.summary(), decay_exact(folder)[0])
    assert (result.runs["mesh"][:before] == "coarse.msh").all()
    assert before <= result.summary()["fidelity"]["runs"]["coarse.msh"] < 2 * before


@pytest.mark.slow
def test_earlier_runs_that_no_level_repeats_are_not_mixed_in(tmp_path, shell):
    folder = meshed_program(tmp_path)
    run_inline(folder)
    add_levels(folder)
    executable(folder / "solver", (folder / "solver").read_text().replace("1.1 *", "1.2 *"))
    for _ in range(2):
        assert "no level repeats" in " ".join(shell("run", folder, "--no-tracking", code=2).stderr.split())
    shell("run", folder, "--no-tracking", "--fresh")


@pytest.mark.slow
def test_levels_run_on_slurm_and_serve_a_prediction(tmp_path, slurm, slurm_folder):
    folder = meshed_program(slurm_folder / "levels")
    add_levels(folder)
    cluster = ("--cluster", slurm_folder / "slurm.toml")
    slurm("run", folder, *cluster, "--no-tracking")
    assert_matches(slurm.json("summary", folder), decay_exact(folder)[0])

    (folder / "at.csv").write_text("t\n0.25\n")
    predicted = slurm("predict", folder, "--at", folder / "at.csv", "--budget", 10, *cluster).stdout
    draws = calibrant.open(folder).posterior
    exact = (draws["a"] * np.exp(-0.25 * draws["b"])).to_numpy()
    assert pd.read_csv(io.StringIO(predicted))["mean"][0] == pytest.approx(exact.mean(), abs=0.2 * exact.std())


def write_table(folder, levels):
    rng = np.random.default_rng(1)
    rows = []
    for run, mesh in enumerate(levels):
        a, b = rng.uniform([1, 0.2], [3, 1.2]) if mesh == "coarse" else rng.uniform([1.7, 0.5], [2.3, 0.9])
        rows.append(pd.DataFrame({"run": run, "a": a, "b": b, "mesh": mesh, "t": TIMES, "y": formula(a, b, mesh)}))
    pd.concat(rows).to_csv(folder / "runs.csv", index=False)
    edit(folder, 'python = "model.py:simulate"', 'table = "runs.csv"')
    return folder


def test_a_table_alone_needs_no_pairs(tmp_path):
    summary = run_inline(write_table(levelled(tmp_path), ["coarse"] * 60 + ["fine"] * 8 + ["other"])).summary()
    assert_is_of_fine_level(summary, tmp_path)
    assert summary["fidelity"]["runs"] == {"coarse": 60, "fine": 8}


def test_a_table_alone_needs_the_finest_level(tmp_path):
    with pytest.raises(InputError, match="no run with mesh = 'fine', only mesh = 'coarse'"):
        run_inline(write_table(levelled(tmp_path), ["coarse"] * 20))


@pytest.mark.slow
def test_runs_made_by_hand_are_asked_for_with_their_level(tmp_path):
    folder = levelled(tmp_path)
    edit(folder, 'python = "model.py:simulate"', "manual = true")
    while len(asked := calibrant_flows.ask(folder, workers=1, quiet=True)):
        told = [
            pd.DataFrame({"run": row.run, "mesh": row.mesh, "t": TIMES, "y": formula(row.a, row.b, row.mesh)})
            for row in asked.itertuples()
        ]
        calibrant_flows.tell(folder, pd.concat(told))
    summary = calibrant.open(folder).summary()
    assert_is_of_fine_level(summary, folder)
    assert summary["fidelity"]["runs"]["fine"] <= 12


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('["coarse", "fine"]', '["coarse", 2]', "as numbers or all as text"),
        ('["coarse", "fine"]', '["fine", "fine"]', "two or more levels that differ"),
        ("[1, 20]", "[20, 1]", "cheapest level first"),
        ("[1, 20]", "[1]", "2 levels and 1 costs"),
        ('"mesh"', '"a"', "already names a parameter"),
        ('"emulator"', '"direct"', "Use `emulator`"),
        ("[simulator]", '[simulator]\nstochastic = "numerical"', "cannot go with numerical scatter"),
    ],
)
def test_levels_that_make_no_sense_are_refused(tmp_path, old, new, message):
    edit(levelled(tmp_path), old, new)
    with pytest.raises(InputError, match=rf"line .*{message}"):
        calibrant.load(tmp_path)


def test_a_deck_that_ignores_the_level_is_refused(tmp_path):
    add_levels(meshed_program(tmp_path))
    edit(tmp_path / "input.j2", "{{ mesh }}", "coarse.msh")
    with pytest.raises(InputError, match=r"simulator.fidelity: it never changes what the command is given"):
        calibrant.load(tmp_path)


@pytest.mark.slow
def test_failures_of_the_finest_level_are_not_hidden_by_cheap_runs(tmp_path):
    body = f"if others['mesh'] == 'coarse':\n    return {{'y': {BIASED}}}\nassert b < LIMIT"
    decay(tmp_path, EMULATOR, "", LEVELS)
    limit = decay_exact(tmp_path)[0]["b"][0]
    summary = run_inline(decay(tmp_path, EMULATOR, body.replace("LIMIT", str(limit)), LEVELS)).summary()
    (message,) = [warning["message"] for warning in summary["warnings"] if warning["code"] == "failed-runs"]
    assert f"of {summary['fidelity']['runs']['fine']} simulator runs failed at mesh = fine" in message
    assert "lies near failures" in message
