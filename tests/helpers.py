"""What many tests share: the real command, and a small campaign whose simulator logs its calls."""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import textwrap
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

from forked import run_forked
from public_data import DATA

ROOT = Path(__file__).resolve().parents[1]
COMMAND = Path(sys.executable).with_name("calibrant")

needs_data = pytest.mark.skipif(not DATA.exists(), reason="the public data sets are not beside the project")


def needs(present, what):
    """Skip without a system package; in CI, which installs them all, fail."""
    if not present:
        (pytest.fail if os.environ.get("REQUIRE_SYSTEM_TESTS") else pytest.skip)(f"needs {what}")


def slow_but(cases, *kept):
    """Return a test's cases, of which all but the `kept` ones are marked as slow."""
    return [case if case in kept else pytest.param(case, marks=pytest.mark.slow) for case in cases]


@contextmanager
def browser_page(**options):
    from playwright.sync_api import sync_playwright

    needs(shutil.which("chromium"), "Chromium")
    flags = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--no-proxy-server"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags).new_page(**options)


def wait_for(condition, seconds=200, pause=0.1):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s in vain"
        time.sleep(pause)
    return found


class Shell:
    """Runs commands, and at its end kills those that it started and that are still running."""

    def __init__(self, prefix=()):
        self.prefix, self.env, self._started = list(prefix), {}, []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self._started:
            if process.poll() is None:
                kill_tree(process.pid)
            process.wait()
            process.log.close()

    def call(self, *words, code=0, **options):
        command, env = [str(word) for word in (*self.prefix, *words)], {**os.environ, **self.env}
        done = subprocess.run(command, capture_output=True, text=True, env=env, timeout=500, **options)
        assert code is None or done.returncode == code, done.stdout + done.stderr
        return done

    def __call__(self, *words, code=0, **options):
        """`calibrant`, with its libraries loaded already. `start` and batch jobs use the installed command itself."""
        done = self._calibrant([str(word) for word in words], **options)
        assert code is None or done.returncode == code, done.stdout + done.stderr
        assert "Traceback" not in done.stderr, done.stderr
        return done

    def _calibrant(self, words, **options):
        return run_forked(words, env=self.env, **options)

    def start(self, *words):
        log = tempfile.NamedTemporaryFile("a")  # noqa: SIM115
        command, env = [str(word) for word in (*self.prefix, COMMAND, *words)], {**os.environ, **self.env}
        env["PYTHONFAULTHANDLER"] = "1"
        process = subprocess.Popen(command, stdout=log, stderr=log, env=env, start_new_session=True)
        process.log, process.output = log, Path(log.name).read_text
        self._started.append(process)
        return process

    def json(self, *words):
        return json.loads(self(*words, "--json").stdout)

    def queue(self, *options):
        return self.call("squeue", "-h", "-o", "%i", *options).stdout.split()


def exit_code(process, seconds):
    """Wait for a command that a shell has started. If it hangs, fail with where each of its threads stands."""
    try:
        return process.wait(seconds)
    except subprocess.TimeoutExpired:
        process.send_signal(signal.SIGABRT)
        process.wait()
        pytest.fail(process.output())


class SlurmShell(Shell):
    """On the login node of the Slurm that `cluster/slurm.sh` has started in a folder."""

    def __init__(self, folder):
        super().__init__(prefix=[folder / "enter"])
        self._folder = folder

    def _calibrant(self, words, **options):
        holder = self._folder / "namespace.pid"
        env = {**self.env, "SLURM_CONF": str(self._folder / "slurm.conf")}
        return run_forked(words, env=env, network_of=int(holder.read_text()) if holder.exists() else None, **options)


class PBSShell(Shell):
    def _calibrant(self, words, **options):
        return self.call(COMMAND, *words, code=None, **options)

    def queue(self, *options):
        return [job.partition(".")[0] for job in self.call("qselect", *options).stdout.split()]


def descendants(pid):
    return psutil.Process(pid).children(recursive=True)


def alive(processes):
    def is_alive(process):
        with suppress(psutil.Error):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    return [process for process in processes if is_alive(process)]


def kill_tree(pid):
    with suppress(psutil.NoSuchProcess):
        root = psutil.Process(pid)
        root.suspend()
        for process in [*root.children(recursive=True), root]:
            with suppress(psutil.NoSuchProcess):
                process.kill()


TIMES = np.linspace(0, 4, 9)
TRUTH = {"a": 2.0, "b": 0.7}

MODEL = """
import os, signal, time
import numpy as np

def log(event, a):
    with open("calls.log", "a") as file:
        file.write(f"{{event}} {{a!r}} {{time.time()}}\\n")

def simulate(a, b, t, **others):
    log("start", a)
{body}
    log("end", a)
    return {{"y": a * np.exp(-b * t)}}
"""

HELD = "while not os.path.exists('go'): time.sleep(0.05)"
"""A body that keeps a run going until the test says so."""

CAMPAIGN = """
seed = 3
{top}
[simulator]
python = "model.py:simulate"
{simulator}

[parameters]
a = {{ lower = 1, upper = 3 }}
b = {{ lower = 0.2, upper = 1.2 }}

[observations]
file = "observations.csv"
coordinate = "t"

[outputs.y]
noise = 0.05

[method]
{method}
"""


DIRECT = 'name = "direct"'

FEW_DRAWS = "\n[sampler]\nchains = 8\nparticles = 100\ness = 100"
"""To follow `DIRECT`, in a test that does not look at the posterior's accuracy."""


def fixed(runs):
    return f'name = "emulator"\ninitial = {runs}\nbudget = {runs}'


def decay(folder, method=fixed(24), body="pass", simulator="", top=""):  # noqa: B008
    """A campaign for y = a exp(-b t). `body` runs inside the simulator."""
    folder.mkdir(parents=True, exist_ok=True)
    measured = TRUTH["a"] * np.exp(-TRUTH["b"] * TIMES) + np.random.default_rng(0).normal(0, 0.05, len(TIMES))
    write_csv(folder / "observations.csv", t=TIMES, y=measured)
    (folder / "model.py").write_text(MODEL.format(body=textwrap.indent(textwrap.dedent(body), "    ")))
    (folder / "campaign.toml").write_text(CAMPAIGN.format(method=method, simulator=simulator, top=top))
    return folder


def decay_exact(folder, allowed=lambda a, b: True):
    """The decay campaign's posterior means and sds, and its log evidence, by quadrature."""
    t, y = np.loadtxt(folder / "observations.csv", delimiter=",", skiprows=1).T
    a, b = np.meshgrid(np.linspace(1, 3, 801), np.linspace(0.2, 1.2, 801))
    misfit = (((a[..., None] * np.exp(-b[..., None] * t) - y) / 0.05) ** 2).sum(axis=-1)
    density = np.exp(-0.5 * misfit) / (0.05 * np.sqrt(2 * np.pi)) ** len(t) * allowed(a, b)
    moments = {}
    for name, grid in (("a", a), ("b", b)):
        mean = np.average(grid, weights=density)
        moments[name] = mean, np.sqrt(np.average((grid - mean) ** 2, weights=density))
    return moments, np.log(density.mean())


def assert_matches(summary, moments, mean_within=0.25, sd_within=0.2):
    for name, (mean, sd) in moments.items():
        found = summary["parameters"][name]
        assert abs(found["mean"] - mean) < mean_within * sd, (name, found, mean, sd)
        assert found["sd"] == pytest.approx(sd, rel=sd_within), name


def codes(summary):
    return [warning["code"] for warning in summary["warnings"]]


def calls(folder, event="start"):
    """The value of `a` in each logged call."""
    path = folder / "calls.log"
    rows = [line.split() for line in path.read_text().splitlines()] if path.exists() else []
    return [float(row[1]) for row in rows if len(row) == 3 and row[0] == event]


def write_csv(path, **columns):
    rows = zip(*columns.values(), strict=True)
    lines = [",".join(columns), *(",".join("" if cell != cell else str(cell) for cell in row) for row in rows)]
    path.write_text("\n".join(lines) + "\n")
    return path


def edit(path, old, new):
    path = path / "campaign.toml" if path.is_dir() else path
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def as_stated(folder):
    """Have a campaign take its stated errors for the whole truth, and return its folder."""
    path = folder / "campaign.toml"
    path.write_text(f'misfit = "ignore"\n{path.read_text()}')
    return folder


def flip_bit(path, position=0.5):
    data = bytearray(path.read_bytes())
    data[int(len(data) * position)] ^= 0x10
    path.write_bytes(data)


SOLVER = """#!/bin/sh
# y = a exp(-b t) on its own time steps, printed as a Fortran program would.
read a b < input.dat
echo "start $a 0" >> {folder}/calls.log
echo "solver 1.0: a = $a"
{body}
awk -v a=$a -v b=$b 'BEGIN {{
    print " *** RESULTS ***\\n\\n   T   Y   TWICE"
    for (t = 0; t <= 4; t += 0.125) printf "%.9E %.9E %.9E\\n", t, a * exp(-b * t), 2 * a * exp(-b * t)
}}' | tr E D | sed s/TWICD/TWICE/ > out.txt
"""


def program(folder, method=fixed(16), body="", simulator='results = "out.txt"', template="{{ a }} {{ b }}\n"):  # noqa: B008
    """The decay campaign with a shell script for a simulator. `body` runs inside it."""
    decay(folder, method, simulator=simulator)
    edit(folder, 'python = "model.py:simulate"', 'command = "./solver"\ntemplates = { "input.dat" = "input.j2" }')
    (folder / "input.j2").write_text(template)
    executable(folder / "solver", SOLVER.format(folder=folder, body=body))
    return folder


def executable(path, text):
    path.write_text(text)
    path.chmod(0o755)


def shots(folder, method, wobble=0.0, outputs=""):
    """Five experiments that the simulator cannot tell apart, each off by a smooth curve of its own."""
    rng, t = np.random.default_rng(2), np.linspace(0, 4, 25)
    root = np.linalg.cholesky(np.exp(-((t - t[:, None]) ** 2) / 2) + 1e-9 * np.eye(25))
    y = 2 * np.exp(-0.7 * t) + wobble * rng.normal(size=(5, 25)) @ root.T + rng.normal(0, 0.05, (5, 25))
    decay(folder, method)
    write_csv(folder / "observations.csv", shot=np.repeat(list("ABCDE"), 25), t=np.tile(t, 5), y=y.ravel())
    edit(folder, "[observations]", "[controls]\nshot = {}\n[observations]")
    edit(folder, "noise = 0.05", f"noise = 0.05\n{outputs}")
    return folder


methods = pytest.mark.parametrize("method", [DIRECT, fixed(80)], ids=["direct", "emulator"])
