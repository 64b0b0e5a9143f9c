"""A seeded sample of what benchmarks/damage.py does to every file, and the files that matter most."""

import random

import pytest
import xarray as xr

import calibrant
from damage import HARMS, METHODS, Trial, exported
from helpers import calls, edit, slow_but


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    return Trial(tmp_path_factory.mktemp("damage::"), "emulator")


@pytest.mark.long
@pytest.mark.parametrize("method", slow_but(METHODS, "emulator"))
def test_any_file_of_a_released_store_may_be_harmed(tmp_path, method):
    trial = Trial(tmp_path, method, as_released=True)
    cases = [(file, harm) for file in trial.files() for harm in HARMS]
    column = {"emulator": "a", "direct": "tries", "likelihood-surrogate": "batch"}.get(method, "status")
    for file, harm in [*random.Random(1).sample(cases, 2), (f"runs/{column}/c.0", "deleted")]:
        assert trial.faults(file, harm) == [], (file, harm)


@pytest.mark.long
@pytest.mark.xdist_group("damage")
@pytest.mark.parametrize(
    ("file", "harm"),
    [
        ("zarr.json", "deleted"),
        ("zarr.json", "truncated"),
        ("runs/zarr.json", "deleted"),
        ("runs/y/zarr.json", "emptied"),
        ("runs/y/zarr.json", "deleted"),
        ("runs/y/c.0.0", "deleted"),
        ("runs/status/c.0", "deleted"),
        ("runs/duration/c.0", "deleted"),
        ("runs/a/c.0", "deleted"),
        ("posterior/zarr.json", "truncated"),
        ("posterior/a/zarr.json", "deleted"),
        ("prior/zarr.json", "deleted"),
    ],
)
def test_readers_are_right_or_name_the_damage_and_resume_mends_it(trial, file, harm):
    assert trial.faults(file, harm) == []


@pytest.mark.long
@pytest.mark.xdist_group("damage")
def test_the_commands_name_the_damage_and_repeat_no_run(trial, shell):
    folder = trial.harmed("runs/zarr.json", "deleted")
    (folder / "campaign.zarr/posterior/a/zarr.json").write_text("{")
    for words in (["status"], ["summary"], ["report"], ["export", "posterior", folder / "draws.csv"]):
        assert "damaged or missing" in shell(words[0], folder, *words[1:], code=1).stderr
    assert "restored" in shell("resume", folder, "--no-tracking", "--workers", 1).stderr
    assert calls(folder) == calls(trial.whole)
    assert exported(folder, "posterior") == trial.posterior


@pytest.mark.xdist_group("damage")
@pytest.mark.long
def test_without_any_record_of_its_simulator_a_store_still_refuses_another(trial, shell):
    folder = trial.harmed("zarr.json", "deleted")
    (folder / "campaign.zarr/work/root.json").unlink()
    edit(folder / "model.py", "a * np.exp", "2 * a * np.exp")
    assert "not that which made the last run" in " ".join(shell("resume", folder, code=2).stderr.split())


@pytest.mark.xdist_group("damage")
def test_xarray_saves_the_tree_and_reads_the_store_lazily(trial, tmp_path):
    tree = calibrant.open(trial.whole).to_datatree()
    tree.to_netcdf(tmp_path / "all.nc")
    assert tree.attrs["result"]["parameters"]["a"]["sd"] > 0
    with xr.open_datatree(tmp_path / "all.nc") as saved:
        for group in ("posterior", "runs", "constant_data"):
            for name, values in tree[group].data_vars.items():
                assert repr(saved[group][name].values.tolist()) == repr(values.values.tolist())

    (tmp_path / "plain.zarr").symlink_to(trial.whole / "campaign.zarr")
    lazy = xr.open_datatree(tmp_path / "plain.zarr", engine="zarr", chunks={})
    assert lazy["posterior"]["a"].chunks
    assert lazy["runs"]["status"].values.tolist() == tree["runs"]["status"].values.tolist()
