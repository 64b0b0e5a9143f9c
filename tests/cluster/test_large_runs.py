"""Runs over several nodes and on GPUs, with a real MPI program, on a real Slurm and a real OpenPBS."""

import os
import shutil
import subprocess
from collections import namedtuple
from pathlib import Path

import pytest

from clusters import QUIET, finished, profile
from helpers import calls, fixed, needs, program, wait_for

Rank = namedtuple("Rank", "rank total node gpus cores")

# The tests run as root, and their two nodes are one machine, whose shared memory the ranks must not take for their own.
OPEN_MPI = [
    "export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OMPI_MCA_mpi_yield_when_idle=1",
    "export OMPI_MCA_pml=ob1 OMPI_MCA_btl=self,tcp OMPI_MCA_btl_tcp_if_include=lo OMPI_MCA_oob_tcp_if_include=lo",
]


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    needs(os.geteuid() == 0, "root, to keep MPI's ports in a network of their own")
    needs(shutil.which("mpicc"), "Open MPI")
    built = tmp_path_factory.mktemp("mpi") / "ranks"
    subprocess.run(["mpicc", Path(__file__).with_name("ranks.c"), "-o", built], check=True)
    return built


def first_two_runs(shell, folder, launch, command="run", **keys):
    """Run a campaign whose first two runs must be under way at once, and return the ranks of each of them."""
    meet = f"until [ $(ls {folder}/*.ranks | wc -l) -ge 2 ]; do sleep .1; done"
    body = f"{launch} > ranks || exit; mv ranks {folder}/$a.ranks; {meet}"
    program(folder, fixed(6), body=body, simulator='results = "out.txt"\ntimeout = 100')
    shell(command, folder, *profile(folder, jobs=1, prologue=OPEN_MPI, **keys), QUIET)
    status = finished(shell, folder)
    assert status["runs"] == {"done": 6, "failed": 0}, status
    files = [min(folder.glob(f"{str(a)[:8]}*.ranks")) for a in calls(folder)[:2]]
    return [sorted(Rank(*line.split()) for line in file.read_text().splitlines()) for file in files]


@pytest.mark.parametrize("launcher", ["srun --mpi=pmix", "mpirun"])
def test_a_run_spreads_its_ranks_over_two_nodes(slurm, ranks, tmp_path, launcher):
    for run in first_two_runs(slurm, tmp_path, f"{launcher} {ranks}", cores=4, nodes_per_run=2, ranks_per_run=4):
        assert [rank.total for rank in run] == ["6"] * 4
        assert [rank.node for rank in run] == ["n1", "n1", "n2", "n2"]


# Open MPI would not know this machine by its node's name, and would go through srun, which binds nothing here.
@pytest.mark.parametrize("launcher", ["", "OMPI_MCA_ras=^slurm mpirun -n 1"], ids=["alone", "mpirun"])
def test_two_runs_at_once_have_their_own_gpu_and_cores(slurm, ranks, tmp_path, launcher):
    """The driver is submitted too, and would take the GPUs that the workers need if it asked as they do."""
    keys = {"cores": 8, "gpus_per_run": 1, "directives": ["--gres=gpu:2 --nodelist=n1"]}
    (first,), (second,) = first_two_runs(slurm, tmp_path, f"{launcher} {ranks}", "submit", **keys)
    assert {first.gpus, second.gpus} == {"0", "1"}
    if len(os.sched_getaffinity(0)) > 1:
        assert not set(first.cores.split(",")) & set(second.cores.split(",")) - {""}


@pytest.mark.slow
def test_two_steps_at_once_have_their_own_gpu(slurm, tmp_path):
    needs(os.geteuid() == 0, "root, to keep srun's ports in a network of their own")
    step = f"echo gpu $CUDA_VISIBLE_DEVICES 0 >> {tmp_path}/calls.log; until [ -e {tmp_path}/go ]; do sleep .1; done"
    program(tmp_path, fixed(6), body=f"srun sh -c '{step}'")
    driver = slurm.start("run", tmp_path, *profile(tmp_path, cores=2, gpus_per_run=1, jobs=1), QUIET)
    wait_for(lambda: len(calls(tmp_path, "gpu")) == 2 or driver.poll() is not None)
    assert sorted(calls(tmp_path, "gpu")) == [0, 1], driver.output()
    (tmp_path / "go").touch()
    assert driver.wait(120) == 0, driver.output()


def test_on_pbs_two_mpi_runs_at_once_have_their_own_gpu(pbs, ranks, tmp_path):
    keys = {"scheduler": "pbs", "queue": "workq", "cores": 4, "ranks_per_run": 2, "gpus_per_run": 1}
    first, second = first_two_runs(pbs, tmp_path, f"mpirun --hostfile $PBS_NODEFILE {ranks}", **keys)
    assert [rank.total for rank in first + second] == ["1"] * 4
    assert sorted(rank.gpus for rank in first + second) == ["0", "0", "1", "1"]
    assert first[0].gpus == first[1].gpus


def test_on_pbs_a_run_takes_two_chunks_as_far_as_one_node_can_show(pbs, ranks, tmp_path):
    keys = {"scheduler": "pbs", "queue": "workq", "cores": 4, "ranks_per_run": 4, "nodes_per_run": 2}
    runs = first_two_runs(
        pbs, tmp_path, f"mpirun --hostfile $PBS_NODEFILE {ranks}", directives=["-l place=free"], **keys
    )
    assert [rank.total for run in runs for rank in run] == ["6"] * 8
