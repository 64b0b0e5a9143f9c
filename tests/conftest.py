import os
import shutil
import signal
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from helpers import ROOT, PBSShell, Shell, SlurmShell, needs

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_configure():
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background shell would have commands ignore Ctrl-C.
    # Syncing stores to a disk would take a third of the time, so they lie in memory where that has room.
    with suppress(OSError):
        memory = os.statvfs("/dev/shm")
        if "TMPDIR" not in os.environ and memory.f_bavail * memory.f_frsize > 2e9 and not memory.f_flag & os.ST_NOEXEC:
            tempfile.tempdir = os.environ["TMPDIR"] = "/dev/shm"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the tests whose fixtures start a scheduler, or a campaign under Prefect."""
    for item in items:
        if {"slurm_folder", "pbs_folder", "pendulum"} & set(item.fixturenames):
            item.add_marker(pytest.mark.system)


@pytest.fixture(scope="session", autouse=True)
def _own_surroundings(tmp_path_factory):
    """No test sees the user's Prefect, Dask or Slurm settings, and none sends analytics."""
    home = tmp_path_factory.mktemp("home")
    with pytest.MonkeyPatch.context() as patch, threadpool_limits(1):
        for name in list(os.environ):
            if name.startswith(("PREFECT_", "DASK_", "SLURM_", "PBS_", "CALIBRANT_")):
                patch.delenv(name)
        patch.setenv("CALIBRANT_HOME", str(home / "calibrant"))
        patch.setenv("PREFECT_HOME", str(home / "prefect"))
        patch.setenv("DASK_CONFIG", str(home / "dask"))
        patch.setenv("PREFECT_SERVER_ANALYTICS_ENABLED", "false")
        patch.setenv("DO_NOT_TRACK", "1")
        yield


@pytest.fixture
def shell():
    with Shell() as local:
        yield local


@pytest.fixture(scope="session")
def slurm_folder(_own_surroundings):
    path = os.environ["PATH"] + ":/usr/sbin"
    needs(all(shutil.which(name, path=path) for name in ("slurmctld", "slurmd", "munged", "qsub")), "Slurm")
    folder = Path(tempfile.mkdtemp(prefix="slurm-", dir="/tmp"))
    folder.chmod(0o755)
    script = ROOT / "cluster" / "slurm.sh"
    isolated = ["--isolated"] if os.geteuid() == 0 else []
    subprocess.run([script, "start", folder, *isolated], check=True, stdout=subprocess.DEVNULL)
    yield folder
    subprocess.run([script, "stop", folder], check=True)
    shutil.rmtree(folder)


@pytest.fixture
def slurm(slurm_folder):
    """A shell on a real Slurm's login node."""
    with SlurmShell(slurm_folder) as login:
        yield login
        if left := login.queue():
            login.call("scancel", *left)


@pytest.fixture(scope="session")
def pbs_folder(_own_surroundings):
    if os.geteuid() != 0 or not Path("/opt/pbs/sbin/pbs_server").exists():
        pytest.skip("needs root, and OpenPBS in /opt/pbs")
    folder = Path(tempfile.mkdtemp(prefix="pbs-", dir="/var/spool"))
    script = ROOT / "cluster" / "pbs.sh"
    subprocess.run([script, "start", folder], check=True, stdout=subprocess.DEVNULL)
    yield folder
    subprocess.run([script, "stop", folder], check=True)
    shutil.rmtree(folder, ignore_errors=True)


@pytest.fixture
def pbs(pbs_folder):
    """A shell on a real OpenPBS's login node."""
    with PBSShell(prefix=[pbs_folder / "enter"]) as login:
        yield login
        if left := login.queue():
            login.call("qdel", *left, code=None)
