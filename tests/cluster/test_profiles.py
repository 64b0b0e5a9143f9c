"""Profiles and job scripts, which need no cluster."""

import subprocess
from pathlib import Path

import pytest

from calibrant import InputError
from calibrant_cluster.profile import Profile
from calibrant_cluster.scripts import driver_script, worker_script
from helpers import COMMAND, ROOT, decay

BASE = 'scheduler = "slurm"\ncores = 8\nmemory = "16GB"\nwalltime = "2h"\n'


def read(folder, text):
    (folder / "profile.toml").write_text(text)
    return Profile.read(folder / "profile.toml")


def script(profile):
    return worker_script(profile, "cal-000000", Path("/job_folder"), Path("/logs"), Path("/home"))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (BASE + "job = 3", "line 5: job: unknown key. Did you mean 'jobs'"),
        (BASE + "[driver]\nqeue = 'a'", "Did you mean 'queue'"),
        (BASE + 'queue = "a; b"', "only letters"),
        (BASE + 'directives = ["--time=5"]', "walltime"),
        (BASE + "cores_per_run = 16", "a run needs 16 cores"),
        (BASE + "cores_per_run = 3\nranks_per_run = 2", "multiple"),
        (BASE + "nodes_per_run = 2\nranks_per_run = 3", "ranks_per_run: must be a multiple of nodes_per_run"),
        (BASE + "gpus = 2", "add `gpus_per_run`"),
        (BASE + "gpus = 1\ngpus_per_run = 2", "a run needs 2 GPUs"),
        (BASE + "gpus = 1\ngpus_per_run = 1\ndirectives = ['--gres=gpu:a100:4']", "directives ask for 4"),
        (BASE.replace('"2h"', "30"), "seconds or minutes"),
        (BASE.replace('"16GB"', '"16"'), "amount of memory"),
        (BASE.replace("cores = 8", ""), "cores: neither"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, said):
    with pytest.raises(InputError, match=said):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("scheduler", "lines"),
    [
        (
            "slurm",
            ["#SBATCH -N 1", "#SBATCH -n 4", "#SBATCH --cpus-per-task=2", "#SBATCH -A p1", "#SBATCH -t 02:00:00"],
        ),
        ("pbs", ["#PBS -l select=1:ncpus=8:mpiprocs=4:mem=15GB", "#PBS -A p1", "#PBS -l walltime=02:00:00"]),
    ],
)
def test_ranks_and_threads_are_asked_for(tmp_path, scheduler, lines):
    profile = read(tmp_path, BASE.replace("slurm", scheduler) + 'account = "p1"\ncores_per_run = 4\nranks_per_run = 2')
    assert profile.slots == 2
    assert set(lines) <= set(script(profile).splitlines())
    assert "#SBATCH -n 1" not in script(profile)


@pytest.mark.parametrize(
    ("scheduler", "lines"),
    [
        ("slurm", ["#SBATCH -N 2", "#SBATCH -n 8", "#SBATCH --ntasks-per-node=4", "#SBATCH --gres=gpu:2"]),
        ("pbs", ["#PBS -l select=2:ncpus=8:mpiprocs=4:mem=15GB:ngpus=2", "#PBS -l place=scatter"]),
    ],
)
def test_nodes_and_gpus_are_asked_for_and_the_scarcer_decides_the_slots(tmp_path, scheduler, lines):
    keys = "nodes_per_run = 2\nranks_per_run = 4\ngpus_per_run = 2\ngpus = 2"
    profile = read(tmp_path, BASE.replace("slurm", scheduler) + keys)
    assert profile.slots == 2
    assert set(lines) <= set(script(profile).splitlines())


@pytest.mark.parametrize(
    ("scheduler", "directives", "kept"),
    [
        ("slurm", ["--gres=gpu:2 --qos=long", "-G 2", "--gpus-per-node 2", "--exclusive"], "#SBATCH --qos=long"),
        ("pbs", ["-l ngpus=2", "-l place=excl", "-m n"], "#PBS -m n"),
    ],
)
def test_the_driver_does_not_ask_for_the_workers_gpus(tmp_path, scheduler, directives, kept):
    profile = read(tmp_path, BASE.replace("slurm", scheduler) + f"directives = {directives}")
    lines = driver_script(profile, "drv-000000", Path("/logs"), Path("/home"), []).splitlines()
    assert kept in lines
    assert not [line for line in lines if "gpu" in line or "excl" in line or "-G" in line]


@pytest.mark.parametrize("path", sorted((ROOT / "cluster" / "profiles").glob("*.toml")), ids=lambda path: path.name)
def test_the_shipped_profiles_give_valid_scripts(path):
    subprocess.run(["bash", "-n"], input=script(Profile.read(path)), text=True, check=True)


@pytest.mark.long
def test_the_sites_settings_fill_the_gaps(shell, tmp_path):
    (tmp_path / "jobqueue.yaml").write_text(
        "jobqueue:\n slurm:\n  cores: 48\n  memory: 90GB\n  queue: general\n  account: lab\n  walltime: '1-00:00:00'\n"
        "  job-script-prologue: [module load site]\n  job-extra-directives: [--qos=normal]\n"
    )
    shell.env["DASK_CONFIG"] = str(tmp_path / "jobqueue.yaml")
    (tmp_path / "profile.toml").write_text('scheduler = "slurm"\nqueue = "mine"')
    # Dask reads its settings as it is imported, so the command starts afresh.
    done = shell.call(COMMAND, "submit", decay(tmp_path), "--cluster", tmp_path / "profile.toml", "--dry-run")
    driver, workers = done.stdout.split("# ---- Each")
    for words in ("-p mine", "-A lab", "-t 24:00:00", "--qos=normal", "module load site"):
        assert words in driver
        assert words in workers
    assert "--cpus-per-task=48\n" in workers
    assert "--cpus-per-task=1\n" in driver
    assert not (tmp_path / "campaign.zarr").exists()
