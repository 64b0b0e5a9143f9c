"""Runs made by hand, through the real commands and functions."""

import io
import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import calibrant
import calibrant_flows
from calibrant import examples
from calibrant.io.manual import asking
from helpers import TIMES, decay, edit, fixed, program, write_csv

ADAPTIVE = 'name = "emulator"\ninitial = 8\nbatch = 6\nbudget = 20'
SURROGATE = 'name = "likelihood-surrogate"\ninitial = 12\nbatch = 6\nbudget = 18'

# Dies once a call's outputs are on disk, and before their status is.
KILLED_TELL = """
import os, signal, sys
from calibrant.store import ledger
from calibrant_flows.cli import main

write = ledger.Ledger.set
def write_or_die(self, column, rows, values):
    if column == ledger.STATUS and len(rows):
        os.kill(os.getpid(), signal.SIGKILL)
    write(self, column, rows, values)

ledger.Ledger.set = write_or_die
main()
"""


def by_hand(folder, method=fixed(8), **keys):  # noqa: B008
    decay(folder, method, **keys)
    edit(folder, 'python = "model.py:simulate"', "manual = true")
    return folder


def with_templates(folder, method=fixed(8)):  # noqa: B008
    program(folder, method)
    edit(folder, 'command = "./solver"', "manual = true")
    return folder


def results_of(runs, times=TIMES):
    """What the decay gives for each asked run, with its inputs."""
    long = runs.merge(pd.DataFrame({"t": times}), how="cross")
    return long.assign(y=long.a * np.exp(-long.b * long.t))


def asked(shell, folder, *flags):
    return pd.read_csv(io.StringIO(shell("ask", folder, *flags).stdout))


def ask(folder, **options):
    return calibrant_flows.ask(folder, quiet=True, workers=1, **options)


def tell(folder, results):
    calibrant_flows.tell(folder, results, quiet=True)


def statuses(folder):
    return calibrant.open(folder).runs.status.to_numpy().tolist()


def assert_same_draws(first, second):
    first, second = calibrant.open(first).posterior, calibrant.open(second).posterior
    assert set(first) == set(second)
    for name in first:
        np.testing.assert_array_equal(first[name], second[name])


@pytest.mark.slow
def test_shuffled_parts_and_a_killed_tell_give_the_draws_of_the_launched_campaign(tmp_path, shell):
    launched = decay(tmp_path / "launched", ADAPTIVE, body="if a > 2.75: raise ValueError('diverged')")
    shell("run", launched, "--no-tracking")
    manual = by_hand(tmp_path / "manual", ADAPTIVE)
    rng = np.random.default_rng(0)
    file = tmp_path / "part.csv"

    parts = 0
    while len(runs := asked(shell, manual)):
        part = runs.sample(min(len(runs), 5), random_state=rng)
        results = results_of(part).sample(frac=1, random_state=rng)
        results["failed"] = np.where(results.a > 2.75, "diverged", "")
        results.loc[results.a > 2.75, "y"] = np.nan
        results.to_csv(file, index=False)
        if parts == 1:
            killed = subprocess.run([sys.executable, "-c", KILLED_TELL, "tell", manual, file], check=False)
            assert killed.returncode == -signal.SIGKILL
            assert asked(shell, manual).equals(runs)
        shell("tell", manual, file)
        parts += 1

    assert list(runs.columns) == ["run", "a", "b"]
    assert parts >= 3
    assert shell.json("summary", manual)["runs"] == shell.json("summary", launched)["runs"]
    assert "failed" in statuses(manual)
    assert_same_draws(manual, launched)


@pytest.mark.long
def test_folders_give_the_draws_of_the_launched_program_and_are_read_again(tmp_path, shell):
    launched = program(tmp_path / "launched", fixed(12))
    shell("run", launched, "--no-tracking")
    manual = with_templates(tmp_path / "manual", fixed(12))
    folders = tmp_path / "todo"

    runs = asked(shell, manual, "--folders", folders)
    assert sorted(int(folder.name) for folder in folders.iterdir()) == runs.run.tolist()
    for number in runs.run[::2]:
        subprocess.run([manual / "solver"], cwd=folders / str(number), check=True, capture_output=True)
    said = shell("tell", manual, folders).stderr
    assert "Stored 6 runs" in said
    assert "No result was given for runs 1, 3, 5, 7, 9, 11" in said

    assert asked(shell, manual, "--folders", folders).run.tolist() == runs.run[1::2].tolist()
    for number in runs.run[1::2]:
        subprocess.run([manual / "solver"], cwd=folders / str(number), check=True, capture_output=True)
    shell("tell", manual, folders / "3")
    assert "7 runs had been told before" in shell("tell", manual, folders).stderr
    assert "is complete" in shell("ask", manual).stderr
    assert_same_draws(manual, launched)

    shutil.rmtree(folders)
    edit(manual, 'results = "out.txt"', 'results = { file = "out.txt", columns = { y = "TWICE" } }')
    assert asked(shell, manual).empty
    assert calibrant.open(manual).summary()["parameters"]["a"]["mean"] < 1.2


@pytest.mark.slow
@pytest.mark.long
def test_a_surrogate_ends_as_launched_and_its_prediction_waits_for_runs(tmp_path):
    launched = decay(tmp_path / "launched", SURROGATE)
    calibrant_flows.run(launched, workers=1, tracking=False, quiet=True)
    manual = by_hand(tmp_path / "manual", SURROGATE)
    while len(runs := ask(manual)):
        tell(manual, results_of(runs))
    assert_same_draws(manual, launched)

    with pytest.raises(calibrant.CampaignError, match="calibrant ask"):
        calibrant_flows.predict(manual, {"t": [6.0]}, draws=10, quiet=True)
    runs = ask(manual)
    with pytest.raises(calibrant.InputError, match="but 0 to 6 is wanted"):
        tell(manual, results_of(runs))
    tell(manual, results_of(runs, [*TIMES, 6.0]))

    predicted = calibrant_flows.predict(manual, {"t": [6.0]}, draws=10, quiet=True)
    assert predicted["mean"][0] == pytest.approx((runs.a * np.exp(-6 * runs.b)).mean(), rel=0.05)
    assert ask(manual).empty


@pytest.mark.slow
@pytest.mark.parametrize("example", ["conditional-1", "impact", "doses", "slab"])
def test_the_examples_of_other_methods_and_features_end_as_launched(tmp_path, example):
    launched, manual = tmp_path / "launched", tmp_path / "manual"
    for folder in (launched, manual):
        examples.copy(example, folder)
    made = calibrant_flows.run(launched, tracking=False, quiet=True).runs
    edit(manual, 'python = "model.py:simulate"', "manual = true")
    campaign = calibrant.load(manual)

    names = [*campaign.frame.names, *campaign.output_columns]
    while len(runs := ask(manual)):
        tell(manual, made[names].sel(run=runs.run.to_numpy()).to_dataframe().dropna())
    assert_same_draws(manual, launched)


@pytest.mark.long
def test_ask_says_what_is_owed_and_other_commands_point_to_it(tmp_path, shell):
    folder = by_hand(tmp_path)
    assert "calibrant ask" in shell("check", folder).stdout
    assert "calibrant ask" in shell("run", folder, "--no-tracking", code=1).stderr
    assert shell.json("status", folder)["status"] == "waiting"

    done = shell("ask", folder)
    assert done.stdout.splitlines()[0] == "run,a,b"
    assert len(done.stdout.splitlines()) == 9
    for words in ("0 runs done", "8 runs owed", "must give: y", "t = 0, 0.5, 1, 1.5"):
        assert words in done.stderr
    assert shell("ask", folder).stdout == done.stdout


def test_a_form_can_be_filled_in_part_and_is_never_replaced(tmp_path):
    folder = by_hand(tmp_path)
    ask(folder, form=tmp_path / "form.csv")
    form = pd.read_csv(tmp_path / "form.csv")
    assert list(form.columns) == ["run", "a", "b", "t", "y", "failed"]
    with pytest.raises(calibrant.InputError, match="no result here"):
        tell(folder, tmp_path / "form.csv")

    form["y"] = (form.a * np.exp(-form.b * form.t)).where(form.run < 3)
    form["failed"] = np.where((form.run == 5) & (form.t == 0), "licence lost", "")
    form.to_csv(tmp_path / "form.csv", index=False, sep=";", decimal=",", float_format="%.12g")
    tell(folder, tmp_path / "form.csv")
    assert ask(folder).run.tolist() == [3, 4, 6, 7]
    assert calibrant.open(folder).runs.reason[5] == "licence lost"
    with pytest.raises(calibrant.InputError, match="may hold results"):
        ask(folder, form=tmp_path / "form.csv")


@pytest.fixture(scope="module")
def one_run_told(tmp_path_factory):
    """A campaign that has been told its first run, and the results of its first four."""
    folder = by_hand(tmp_path_factory.mktemp("told"))
    results = results_of(ask(folder)[:4])
    tell(folder, results.query("run == 0"))
    return folder, results


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda table: table.assign(run=table.run.replace(2, 99)), "run '99' was never asked for"),
        (
            lambda table: table.assign(a=table.a.mask(table.run == 2, table.a * (1 + 1e-9))),
            "run 2 was asked for with a",
        ),
        (lambda table: table.assign(y=table.y.mask(table.run == 0, 1.0)), "run 0 was told before with a different"),
        (lambda table: table.assign(failed=table.run == 0), "run 0 was told before with a different"),
        (lambda table: pd.concat([table, table.query("run == 2").assign(y=1.0)]), "run 2 has another result"),
        (lambda table: table.query("run != 2 or t < 3"), "run 2 cannot be used: its curves cover t = 0 to 2.5"),
        (lambda table: table.assign(y=table.y.mask((table.run == 2) & (table.t == 1))), "run 2 cannot be used"),
        (lambda table: table.drop(columns="t"), "there is no column 't'"),
        (lambda table: table.drop(columns="run"), "there is no column 'run'"),
        (lambda table: table.rename(columns={"y": "yy"}), "there is no column 'y'"),
    ],
)
def test_a_wrong_result_is_refused_by_name_and_nothing_is_stored(one_run_told, spoil, message):
    folder, results = one_run_told
    with pytest.raises(calibrant.InputError, match=f"{message}.*Nothing was stored"):
        tell(folder, spoil(results))
    assert statuses(folder) == ["done"] + 7 * ["pending"]


@pytest.mark.long
def test_a_failure_stays_until_it_is_asked_for_again(tmp_path):
    folder = by_hand(tmp_path)
    runs = ask(folder)
    tell(folder, write_csv(tmp_path / "failed.csv", run=[1, 4], failed=["no licence", "mesh"]))
    assert ask(folder).run.tolist() == [0, 2, 3, 5, 6, 7]
    with pytest.raises(calibrant.InputError, match=r"run 1 was told as failed before \(no licence\)"):
        tell(folder, results_of(runs))

    assert ask(folder, retry_failed=True).equals(runs)
    tell(folder, results_of(runs))
    assert set(statuses(folder)) == {"done"}


@pytest.mark.slow
def test_a_slip_can_be_replaced(tmp_path):
    right, slipped = by_hand(tmp_path / "right"), by_hand(tmp_path / "slipped")
    results = results_of(ask(right))
    tell(right, results)
    ask(right)
    ask(slipped)
    tell(slipped, results.assign(y=results.y.mask(results.run == 2, 1.0)))
    ask(slipped)

    calibrant_flows.tell(slipped, results, replace=True, quiet=True)
    assert calibrant.open(slipped).summary()["outdated"]
    assert ask(slipped).empty
    assert_same_draws(slipped, right)


def test_folders_from_windows_and_a_forgotten_mark_of_failure(tmp_path):
    folder = with_templates(tmp_path / "study")
    (folder / "input.j2").write_bytes(b"{{ a }} {{ b }}\r\n")
    run = tmp_path / "todo" / "0"
    ask(folder, folders=run.parent)
    deck = (run / "input.dat").read_bytes()
    assert deck.endswith(b"\r\n")
    subprocess.run([folder / "solver"], cwd=run, check=True, capture_output=True)
    (run / "out.txt").rename(run / "OUT.TXT")
    (run / "input.dat").write_bytes(b"\xef\xbb\xbf" + deck)
    (run / "failed").touch()
    os.utime(run / "failed", (0, 0))
    with pytest.raises(calibrant.InputError, match=r"OUT\.TXT is newer"):
        tell(folder, run)

    (run / "failed").unlink()
    tell(folder, run)
    assert statuses(folder)[0] == "done"


def test_a_wide_table_and_labels_with_words_are_read(tmp_path):
    folder = by_hand(tmp_path)
    results = results_of(ask(folder))
    wide = results.pivot(index="run", columns="t", values="y").add_prefix("y_").rename(index="run_{:03d}".format)
    tell(folder, wide)
    np.testing.assert_array_equal(calibrant.open(folder).runs.y.to_numpy().ravel(), results.y)


def test_a_stochastic_simulator_is_asked_with_seeds_that_are_kept(tmp_path):
    folder = by_hand(tmp_path, simulator='stochastic = "numerical"')
    runs = ask(folder)
    assert list(runs.columns) == ["run", "a", "b", "seed"]
    with pytest.raises(calibrant.InputError, match="asked for with seed"):
        tell(folder, results_of(runs.assign(seed=runs.seed + 1)))
    tell(folder, results_of(runs))
    assert calibrant.open(folder).runs.seed.to_numpy().tolist() == runs.seed.tolist()


def test_runs_that_an_edit_has_dropped_are_not_owed_but_may_still_be_told(tmp_path):
    folder = by_hand(tmp_path)
    before = ask(folder)
    edit(folder, "lower = 1, upper = 3", "lower = 5, upper = 7")
    assert ask(folder).a.min() >= 5
    tell(folder, results_of(before))
    assert statuses(folder)[:8] == 8 * ["done"]


def test_runs_of_one_point_each_may_be_told_together(tmp_path):
    folder = by_hand(tmp_path)
    write_csv(folder / "observations.csv", t=[1, 1, 1], y=[1.0, 1.05, 0.95])
    tell(folder, results_of(ask(folder), times=[1.0]))
    assert set(statuses(folder)) == {"done"}


def test_results_of_other_decks_are_refused_and_a_parent_named_like_a_run_is_none(tmp_path):
    folder = with_templates(tmp_path / "study")
    todo = tmp_path / "run1"
    runs = ask(folder, folders=todo)
    subprocess.run([folder / "solver"], cwd=todo / "0", check=True, capture_output=True)
    with pytest.raises(calibrant.InputError, match="no folder can be made here"):
        asking.write_form(calibrant.load(folder), [], folder / "solver" / "form.csv")
    with pytest.raises(calibrant.InputError, match="run '-1' was never asked for"):
        tell(folder, results_of(runs[1:2]).assign(run=-1))
    with pytest.raises(calibrant.InputError, match="this is None"):
        tell(folder, None)

    edit(folder / "input.j2", "{{ a }}", "{{ 2 * a }}")
    with pytest.raises(calibrant.InputError, match=r"since these runs were asked for: input.j2 .* keep_runs=True"):
        tell(folder, results_of(runs))
    edit(folder / "input.j2", "{{ 2 * a }}", "{{ a }}")

    (todo / "0" / "input.dat").unlink()
    (todo / "0" / "INPUT.DAT").write_text("2.0 0.7\n")
    (todo / "failed.txt").write_text("a note")
    with pytest.raises(calibrant.InputError, match=r"INPUT\.DAT, line 1: run 0 was asked for"):
        tell(folder, todo)
    (todo / "0" / "INPUT.DAT").unlink()
    tell(folder, todo)
    assert statuses(folder)[:2] == ["done", "pending"]


@pytest.mark.long
def test_a_deck_that_was_edited_is_refused_but_not_one_with_other_line_ends(tmp_path):
    folder = with_templates(tmp_path / "study")
    todo = tmp_path / "todo"
    ask(folder, folders=todo)
    for number in "012":
        subprocess.run([folder / "solver"], cwd=todo / number, check=True, capture_output=True)
    written = (todo / "1" / "input.dat").read_text()
    (todo / "0" / "input.dat").write_bytes((todo / "0" / "input.dat").read_bytes().replace(b"\n", b"\r\n"))
    (todo / "1" / "input.dat").write_text("2.0 0.7\n")
    (todo / "3" / "failed.txt").touch()
    with pytest.raises(calibrant.InputError, match=r"input.dat, line 1: run 1 was asked for with .* says '2.0 0.7'"):
        tell(folder, todo)
    with pytest.raises(calibrant.InputError, match="earlier start, or was edited"):
        ask(folder, folders=todo)

    (todo / "1" / "input.dat").write_text(written)
    os.truncate(todo / "2" / "out.txt", 600)
    with pytest.raises(calibrant.InputError, match="run 2 cannot be used"):
        tell(folder, todo)
    assert set(statuses(folder)) == {"pending"}

    (todo / "2" / "out.txt").unlink()
    tell(folder, todo)
    assert statuses(folder)[:5] == ["done", "done", "pending", "failed", "pending"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (fixed(8), 'name = "direct"', "thousands of evaluations"),
        ("budget = 8", "budget = 8\nasynchronous = true", "come in rounds"),
        ("b = {", "run = {", "already names a column"),
        ("manual = true", 'manual = true\npython = "model.py:simulate"', "cannot go with 'manual'"),
        ("manual = true", 'python = "model.py:simulate"', "for runs that you make by hand"),
    ],
)
def test_what_cannot_go_with_manual_runs_is_refused(tmp_path, old, new, message):
    folder = by_hand(tmp_path)
    edit(folder, old, new)
    with pytest.raises(calibrant.InputError, match=message):
        ask(folder)
    assert not (folder / "campaign.zarr").exists()


@pytest.mark.long
@pytest.mark.slow
def test_a_questions_runs_are_made_by_hand_too(tmp_path):
    by_hand(tmp_path, fixed(24), top='questions.late = { value = "y", at = { t = 6 } }')
    tell(tmp_path, results_of(ask(tmp_path)))
    assert ask(tmp_path).empty
    with pytest.raises(calibrant.CampaignError, match="8 runs that you make by hand"):
        calibrant_flows.answer(tmp_path, budget=8, quiet=True, workers=1)
    tell(tmp_path, results_of(ask(tmp_path), np.append(TIMES, 6)))
    found = calibrant_flows.answer(tmp_path, budget=8, quiet=True, workers=1)["late"]
    posterior = calibrant.open(tmp_path).posterior
    exact = (posterior.a * np.exp(-6 * posterior.b)).to_numpy()
    assert (found["mean"], found["sd"]) == pytest.approx((exact.mean(), exact.std()), abs=0.1 * exact.std())
