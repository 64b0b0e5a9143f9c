import numpy as np
import psutil
import pytest

import calibrant
from calibrant.simulators.identity import differences
from calibrant.simulators.outputs import output_at
from calibrant.simulators.process import process_for
from calibrant.simulators.task import Request, simulate
from calibrant.store.layout import Layout
from calibrant_flows.opening import identify
from helpers import TIMES, alive, calls, decay, edit, wait_for, write_csv


def run(campaign, a=2.0):
    return simulate(campaign.simulator, Request("key", {"a": a, "b": 1.0}, TIMES), Layout(campaign.store_path))


@pytest.mark.parametrize(
    ("misdeed", "reason"),
    [
        ("raise ValueError('mesh is tangled')", "ValueError: mesh is tangled\n  File"),
        ("raise SystemExit(4)", "SystemExit: 4"),
        ("return {'y': t * np.nan}", "'y' holds NaN"),
        ("return {'y': t[:3]}", "wrong shape: 'y' has 3 values for 9"),
        ("return {'y': 1.0}", "wrong shape"),
        ("return {'y': np.ones((9, 2))}", "wrong shape"),
        ("return {'y': t + 1j}", "not a real number"),
        ("return {'Y': t}", "returned no 'y'. Did you mean 'Y'?"),
        ("return t", "not a mapping"),
        ("return {'t': t / 2, 'y': t}", "cover t = 0 to 2, but 0 to 4 is wanted"),
        ("time.sleep(60)", "hit the timeout of 1.0 s"),
        ("signal.signal(signal.SIGALRM, signal.SIG_IGN); time.sleep(60)", "hit the timeout"),
        ("print('last words'); os._exit(7)", "exit status 7\nlast words"),
        ("import ctypes; ctypes.string_at(0)", "killed by SIGSEGV"),
        ("os.kill(os.getpid(), signal.SIGKILL)", "killed by SIGKILL"),
    ],
)
def test_a_bad_run_gets_its_reason_and_the_next_one_works(tmp_path, misdeed, reason):
    campaign = calibrant.load(decay(tmp_path, body=f"if a == 1: {misdeed}", simulator="timeout = 1"))
    assert reason in run(campaign, a=1.0).reason
    np.testing.assert_equal(run(campaign).values["y"], 2 * np.exp(-TIMES))


def test_a_timeout_ends_the_processes_that_the_simulator_started(tmp_path):
    body = "import subprocess\nchild = subprocess.Popen(['sleep', '300'])\nlog('child', child.pid)\nchild.wait()"
    assert "timeout" in run(calibrant.load(decay(tmp_path, body=body, simulator="timeout = 1"))).reason
    (pid,) = calls(tmp_path, "child")
    wait_for(lambda: not psutil.pid_exists(int(pid)) or not alive([psutil.Process(int(pid))]), 10)


def test_retries(tmp_path):
    body = "assert len(open('calls.log').readlines()) > 2"
    outcome = run(calibrant.load(decay(tmp_path, body=body, simulator="retries = 5")))
    assert (outcome.reason, outcome.tries) == ("", 3)


def test_curves_on_the_simulators_own_coordinate_are_kept_whole_and_interpolated(tmp_path):
    body = "return {'t': [9, 3, -1], 'y': [18, 6, -2], 'energy': 5, 'note': 'text'}"
    values = run(calibrant.load(decay(tmp_path, body=body))).values
    assert {name: value.tolist() for name, value in values.items()} == {"t": [-1, 3, 9], "y": [-2, 6, 18], "energy": 5}
    np.testing.assert_allclose(output_at(values, "y", "t", TIMES), 2 * TIMES)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("def simulate(", "def simulat(", "no function 'simulate'. Did you mean 'simulat'"),
        ("a, b, t, **others", "a, bb, t", "no argument 'b'. Did you mean 'bb'"),
        ("a, b, t,", "a, b, c, t,", "needs 'c'"),
        ("import numpy as np", "import numpi", "ModuleNotFoundError: No module named 'numpi'"),
        ("import numpy as np", "import numpy as", "model.py, line 3"),
    ],
)
def test_a_function_that_cannot_be_called_is_refused_before_any_run(tmp_path, old, new, said):
    edit(decay(tmp_path) / "model.py", old, new)
    with pytest.raises(calibrant.InputError, match=said):
        identify(calibrant.load(tmp_path))


def test_identity_is_the_files_that_are_used_and_the_coordinates_that_are_given(tmp_path):
    decay(tmp_path, body="from parts import beam", simulator='files = ["mesh.txt"]')
    (tmp_path / "parts").mkdir()
    for name, text in {
        "parts/beam.py": "from . import steel",
        "parts/steel.py": "",
        "notes.py": "",
        "mesh.txt": "",
    }.items():
        (tmp_path / name).write_text(text)
    before = identify(calibrant.load(tmp_path))
    for name in ("parts/steel.py", "notes.py", "mesh.txt"):
        (tmp_path / name).write_text("# edited")
    edit(tmp_path, "files =", "timeout = 5\nfiles =")
    edit(tmp_path / "observations.csv", "\n4.0,", "\n4.5,")
    assert differences(before, identify(calibrant.load(tmp_path))) == [
        "mesh.txt differs",
        "parts/steel.py differs",
        "the coordinates that it is given differ",
    ]


def test_an_edit_in_mid_campaign_is_never_run(tmp_path):
    campaign = calibrant.load(decay(tmp_path))
    run(campaign)
    edit(tmp_path / "model.py", "a * np.exp", "2 * a * np.exp")
    process_for(campaign.simulator).close()
    with pytest.raises(calibrant.CampaignError, match=r"model\.py changed while the campaign was running"):
        run(campaign)


def test_a_column_that_the_function_would_ignore_is_refused(tmp_path):
    edit(decay(tmp_path) / "model.py", "**others", "load=1.0")
    write_csv(tmp_path / "observations.csv", load=[1, 2], t=[0, 1], y=[2, 1])
    with pytest.raises(calibrant.InputError, match="keep its default for 'load'"):
        identify(calibrant.load(tmp_path))
