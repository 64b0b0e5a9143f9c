"""Stores as released versions wrote them. These files are never rewritten; a new format adds its own.

Each is a zip of the folder of a campaign for y = a exp(-b t), as `helpers.decay` and `helpers.program` write one, less
its logs, its jobs and most of its stages.

- f9a6fd9 wrote the five that are named after methods, and `long-numbers-conditional`.
- f9a6fd9 began `long-numbers`, and 8c831f4 raised its budget. In both of these, `b` has too many digits for a template.
- 8c831f4 wrote the rest. `program` keeps no result files. `interrupted` was killed with 9 of 24 runs in its inbox.
  `manual` has been told 10 of 16 runs.
"""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import calibrant
import calibrant_flows
from calibrant.learn.design.sets import Sets
from calibrant.report.page import render
from calibrant.store.layout import Layout
from calibrant.store.ledger import ALIAS, KEY
from calibrant.store.lock import locked
from calibrant.store.migrations.from_format_1 import reading_digest
from calibrant.store.store import Store
from damage import METHODS, resume
from helpers import TIMES, assert_matches, calls, decay, decay_exact, edit, fixed, program, write_csv
from inline import run_inline, session_for

FINISHED = [*METHODS, "program", "long-numbers", "long-numbers-conditional", "stochastic", "specimens"]

# Copies a campaign's folder again and again, and kills the process that opens each copy one change to the disk later.
KILLED_AT_EACH_STEP = """
import itertools, os, shutil, signal, sys
from calibrant.store.layout import Layout
from calibrant.store.migrations.from_format_1 import reading_digest
from calibrant.store.store import Store

original, copies = sys.argv[1:]
for allowed in itertools.count():
    folder = shutil.copytree(original, f"{copies}/{allowed}")
    if os.fork() == 0:
        changes = itertools.count()

        def count_or_die(event, _):
            if event in ("os.rename", "os.remove") and next(changes) == allowed:
                os.kill(os.getpid(), signal.SIGKILL)

        sys.addaudithook(count_or_die)
        with Store.driving(Layout.of(folder)):
            os._exit(0)
    code = os.waitstatus_to_exitcode(os.wait()[1])
    if code != -signal.SIGKILL:
        sys.exit(code)
"""


def released(name, folder):
    shutil.unpack_archive(Path(__file__).parent / "released" / f"format-1-{name}.zip", folder)
    if (folder / "solver").exists():
        (folder / "solver").chmod(0o755)
    return folder


def migrate(folder):
    """Open the store as any command that writes does, but compute nothing."""
    with session_for(folder):
        pass


def format_of(folder):
    return Store(Layout.of(folder)).attributes["format_version"]


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in (folder / "campaign.zarr").rglob("*")}


def groups(folder):
    tree = calibrant.open(folder).to_datatree()
    return {name: child.to_dataset() for name, child in tree.children.items()}


def assert_same_groups(found, expected):
    assert found.keys() == expected.keys()
    for name in expected:
        xr.testing.assert_identical(found[name], expected[name])


def is_outdated(folder):
    return calibrant.open(folder).summary().get("outdated", False)


@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_store_reads_the_same_before_and_after_its_migration(tmp_path, name):
    on_disk = contents(released(name, tmp_path))
    summary, before = calibrant.open(tmp_path).summary(), groups(tmp_path)
    assert (summary["status"], "outdated" in summary) == ("complete", False)
    assert float(before["posterior"]["a"].mean()) == pytest.approx(
        np.mean([row["mean"] for label, row in summary["parameters"].items() if label[0] == "a"])
    )
    assert (before["runs"]["status"] == "done").sum() >= summary["runs"]["done"] > 0
    assert contents(tmp_path) == on_disk

    migrate(tmp_path)
    assert format_of(tmp_path) == 2
    assert not list(Layout.of(tmp_path).stages.iterdir())
    assert calibrant.open(tmp_path).summary() == summary
    assert_same_groups(groups(tmp_path), before)
    plain = xr.open_datatree(tmp_path / "campaign.zarr", engine="zarr")
    np.testing.assert_array_equal(plain["runs"]["y"], before["runs"]["y"])


@pytest.mark.long
@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_campaign_runs_again_from_its_stored_runs(tmp_path, name):
    result = calibrant.open(released(name, tmp_path))
    summary, runs = result.summary(), result.runs
    resume(tmp_path)

    stored = {label: (row["mean"], row["sd"]) for label, row in summary["parameters"].items()}
    assert_matches(result.summary(), stored, mean_within=0.4, sd_within=0.3)
    assert not {"earlier_algorithm", "outdated"} & set(result.summary())
    assert not set(calls(tmp_path)) & set(runs["a"].values)
    # Two have some budget left. The chains of `direct` call the simulator, and their checkpoints were stages.
    if name not in ("emulator", "likelihood-surrogate", "direct"):
        assert calls(tmp_path) == []


def test_a_store_that_is_only_read_gives_its_report_and_serves_as_a_table(tmp_path):
    old = released("emulator", tmp_path / "old")
    on_disk = contents(old)
    page = render(Layout.of(old))
    assert "Has the sampler converged?" in page
    assert "An earlier algorithm" in page

    new = decay(tmp_path / "new", fixed(8), simulator='table = "../old/campaign.zarr"')
    shutil.copy(old / "model.py", new)
    with session_for(new):
        pass
    imported, own = calibrant.open(new).runs, calibrant.open(old).runs
    np.testing.assert_array_equal(imported["y"], own["y"])
    np.testing.assert_allclose(own["y"], own["a"] * np.exp(-own["b"] * own["t"]))
    assert contents(old) == on_disk


@pytest.mark.parametrize(("name", "study"), [("program", "sensitivity"), ("specimens", "validation")])
def test_a_study_still_holds_for_the_unedited_campaign(tmp_path, name, study):
    before = Store(Layout.of(released(name, tmp_path))).attributes[study]
    migrate(tmp_path)
    attributes = Store(Layout.of(tmp_path)).attributes
    assert attributes[study] == before | {"digest": calibrant.load(tmp_path).digest}
    assert attributes["digest"] == attributes[study]["digest"]


@pytest.mark.parametrize(
    ("file", "old", "new", "outdated"),
    [
        ("campaign.toml", "seed = 3", "seed = 3  # Any will do.", False),
        ("campaign.toml", "noise = 0.05", "noise = 0.1", True),
        ("observations.csv", "\n0.0,2.", "\n0.0,3.", True),
        ("observations.csv", "\n0.5,", "\n0.6,", True),
        ("solver", "a * exp", "2 * a * exp", True),
    ],
)
def test_an_edit_is_noticed_before_and_after_the_migration(tmp_path, file, old, new, outdated):
    edit(released("program", tmp_path) / file, old, new)
    assert is_outdated(tmp_path) == outdated
    with session_for(tmp_path, keep_runs=True):
        pass
    assert is_outdated(tmp_path) == outdated


def test_a_file_without_a_stored_hash_counts_as_edited_if_it_is_newer_than_the_result(tmp_path):
    later = (time.time() + 3600,) * 2
    os.utime(released("program", tmp_path) / "solver", later)
    assert not is_outdated(tmp_path)
    os.utime(tmp_path / "observations.csv", later)
    assert is_outdated(tmp_path)


def test_only_a_real_change_to_the_reading_of_results_asks_for_their_files(tmp_path):
    edit(released("program", tmp_path / "budget"), "budget = 16", "budget = 20")
    migrate(tmp_path / "budget")
    edit(released("program", tmp_path / "reader"), '"out.txt"', '{ file = "out.txt", columns = { y = "TWICE" } }')
    with pytest.raises(calibrant.InputError, match="the way of reading results has changed"):
        migrate(tmp_path / "reader")


@pytest.mark.parametrize(
    ("simulator", "expected"),
    [
        ('results = "o.JSON"', "fe76afffcba122429eaa2f7c7d19e07b"),
        ('results = { file = "a.nc", columns = { y = "Y" }, select = { k = 1 } }', "f7c09a0a0a44a22096ac580f1490d7cc"),
        ('dakota = "./solver"', "1ff7ac9d8de247d2610aeedc6a0b699d"),
    ],
)
def test_other_ways_of_reading_have_the_hash_that_the_last_release_gave_them(tmp_path, simulator, expected):
    program(tmp_path, simulator=simulator)
    if "dakota" in simulator:
        edit(tmp_path, 'command = "./solver"\ntemplates = { "input.dat" = "input.j2" }', "")
    assert reading_digest(calibrant.load(tmp_path).simulator.reading_settings) == expected


def test_an_interrupted_campaign_makes_only_the_runs_that_had_not_finished(tmp_path):
    result = calibrant.open(released("interrupted", tmp_path))
    assert (result.status, result.summary()["runs"]["done"]) == ("interrupted", 9)
    planned = result.runs["a"].values.tolist()
    assert_matches(run_inline(tmp_path).summary(), decay_exact(tmp_path)[0])
    assert calls(tmp_path) == planned[9:]


def test_runs_that_were_asked_for_can_still_be_told(tmp_path):
    planned = calibrant.open(released("manual", tmp_path)).runs[["a", "b"]].to_dataframe().reset_index()
    told = planned[10:13].merge(pd.DataFrame({"t": TIMES}), how="cross")
    calibrant_flows.tell(tmp_path, told.assign(y=told.a * np.exp(-told.b * told.t)), quiet=True)
    owed = calibrant_flows.ask(tmp_path, quiet=True, workers=1)
    assert owed[["run", "a", "b"]].to_numpy().tolist() == planned[13:].to_numpy().tolist()


def test_a_run_with_long_numbers_is_found_by_the_numbers_that_a_template_writes(tmp_path):
    with session_for(released("long-numbers", tmp_path)) as session:
        ledger = session.ledger
        short = [session.campaign.as_run(ledger.inputs(row)) for row in range(len(ledger))]
        assert short != [ledger.inputs(row) for row in range(len(ledger))]
        assert ledger.plan(short, "design").tolist() == list(range(len(short)))


def test_a_set_with_long_numbers_keeps_them_on_a_further_experiment(tmp_path):
    program(tmp_path, 'name = "likelihood-surrogate"', template="{{ a }} {{ b }} {{ load }}\n")
    edit(tmp_path, "lower = 0.2", "lower = 0")
    edit(tmp_path, "[observations]", "[controls]\nload = {}\n[observations]")
    write_csv(tmp_path / "observations.csv", load=[1, 1, 2, 2], t=[0, 1, 0, 1], y=[2, 1, 2, 1])
    with session_for(tmp_path) as session:
        session.ledger.plan([{"a": 2.0, "b": 1e-5 / 3, "load": 1.0}], "design")
        Sets.read(session.campaign, session.ledger).unfinished(session.ledger)
        assert Sets.read(session.campaign, session.ledger).rows.tolist() == [[0, 1]]


def test_a_store_is_not_migrated_under_a_live_driver(tmp_path):
    layout = Layout.of(released("interrupted", tmp_path))
    with locked(layout):  # Every release takes the same lock.
        with pytest.raises(calibrant.InputError, match="in use by"):
            migrate(tmp_path)
        assert format_of(tmp_path) == 1


@pytest.mark.long
def test_a_kill_at_any_step_of_the_migration_loses_nothing(tmp_path):
    original = released("long-numbers", tmp_path / "original")
    subprocess.run([sys.executable, "-c", KILLED_AT_EACH_STEP, original, tmp_path / "copies"], check=True)
    runs, on_disk = calibrant.open(original).runs, contents(original)
    results = [path for path in original.glob("campaign.zarr/*/*/c.*") if path.parts[-3] != "runs"]
    assert results
    with Store.driving(Layout.of(original)) as store:
        keys, attributes = [store.ledger[KEY].tolist(), store.ledger[ALIAS].tolist()], store.attributes

    formats = set()
    for folder in (tmp_path / "copies").iterdir():
        formats.add(format_of(folder))
        xr.testing.assert_identical(calibrant.open(folder).runs, runs)
        with Store.driving(Layout.of(folder)) as store:
            assert [store.ledger[KEY].tolist(), store.ledger[ALIAS].tolist()] == keys
            assert store.attributes == attributes
        xr.testing.assert_identical(calibrant.open(folder).runs, runs)
        assert all((folder / path.relative_to(original)).read_bytes() == on_disk[path] for path in results)
    assert formats == {1, 2}
