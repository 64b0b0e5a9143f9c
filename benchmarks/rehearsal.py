"""A real Slurm of two nodes for a benchmark, in a network of its own. It needs root."""

import json
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

SCRIPT = Path(__file__).resolve().parents[1] / "cluster" / "slurm.sh"
COMMAND = Path(sys.executable).with_name("calibrant")


class Slurm:
    def __init__(self, folder):
        self.folder = folder

    def words(self, *words):
        return [str(word) for word in (self.folder / "enter", *words)]

    def call(self, *words, **options):
        return subprocess.run(self.words(*words), capture_output=True, text=True, **options)

    def status(self, campaign):
        return json.loads(self.call(COMMAND, "status", campaign, "--json").stdout)

    def restart(self, seconds):
        subprocess.run([SCRIPT, "restart", self.folder, str(seconds)], check=True)


@contextmanager
def running_slurm():
    folder = Path(tempfile.mkdtemp(prefix="slurm-", dir="/tmp"))
    folder.chmod(0o755)
    subprocess.run([SCRIPT, "start", folder, "--isolated"], check=True, stdout=subprocess.DEVNULL)
    try:
        yield Slurm(folder)
    finally:
        subprocess.run([SCRIPT, "stop", folder], check=True)
        shutil.rmtree(folder)


def write_profile(folder, **keys):
    keys = {"scheduler": "slurm", "queue": "debug", "memory": "4GB", "walltime": "2h", "host": "127.0.0.1", **keys}
    (folder / "cluster.toml").write_text("".join(f"{key} = {value!r}\n" for key, value in keys.items()))
    return folder / "cluster.toml"
