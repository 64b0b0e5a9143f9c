"""Signals, kills, a full disk and other users, with local workers."""

import os
import signal
import socket
import ssl
import sys
import time

import psutil
import pytest

import calibrant
from helpers import COMMAND, HELD, alive, calls, decay, descendants, exit_code, fixed, flip_bit, needs, wait_for
from inline import run_inline
from kills import torture

RUN = ("--no-tracking", "--workers", 2)


@pytest.mark.long
def test_five_kills_change_no_draw_and_repeat_no_saved_run(tmp_path):
    assert torture(tmp_path, kills=5, reach=0.25)[1:] == (0, 0)


@pytest.mark.long
def test_ctrl_c_leaves_no_process_and_a_second_driver_is_refused(shell, tmp_path):
    driver = shell.start("run", decay(tmp_path, body=f"if a > 1.5:\n    {HELD}"), "--workers", 2)
    wait_for(lambda: sum(a > 1.5 for a in calls(tmp_path)) == 2)
    assert f"in use by process {driver.pid}" in shell("run", tmp_path, "--fresh", *RUN, code=2).stderr
    status = shell.json("status", tmp_path)
    assert (status["status"], status["stage"]) == ("running", "simulate")
    family = descendants(driver.pid)
    os.killpg(driver.pid, signal.SIGINT)
    assert exit_code(driver, 30) == 130
    assert "Traceback" not in driver.output()
    wait_for(lambda: not alive(family), 5)
    assert shell.json("status", tmp_path)["runs"] == {"done": len(calls(tmp_path, "end")), "failed": 0}


@pytest.mark.long
def test_runs_under_way_outlive_a_killed_driver_and_are_saved(shell, tmp_path):
    driver = shell.start("run", decay(tmp_path, body=HELD), *RUN)
    wait_for(lambda: len(calls(tmp_path)) == 2)
    family = descendants(driver.pid)
    driver.kill()
    time.sleep(2)
    (tmp_path / "go").touch()
    wait_for(lambda: not alive(family), 20)
    assert shell.json("status", tmp_path)["runs"] == {"done": 2, "failed": 0}
    assert len(calls(tmp_path)) == 2


@pytest.mark.long
def test_a_killed_worker_is_no_failure_of_its_run(shell, tmp_path):
    driver = shell.start("run", decay(tmp_path, body=f"log('worker', os.getppid())\n{HELD}"), *RUN)
    wait_for(lambda: len(calls(tmp_path, "worker")) == 2)
    os.kill(int(calls(tmp_path, "worker")[0]), signal.SIGKILL)
    wait_for(lambda: len(calls(tmp_path)) == 3)
    (tmp_path / "go").touch()
    assert driver.wait(60) == 0, driver.output()
    assert shell.json("status", tmp_path)["runs"] == {"done": 24, "failed": 0}


@pytest.mark.long
def test_every_port_is_on_loopback_and_wants_the_campaigns_own_key(shell, tmp_path):
    driver = shell.start("run", decay(tmp_path, body=HELD), "--workers", 2)
    wait_for(lambda: len(calls(tmp_path)) == 2)
    processes = [psutil.Process(driver.pid), *descendants(driver.pid)]
    ports = {c.laddr for process in processes for c in process.net_connections() if c.status == "LISTEN"}
    assert [address.ip for address in ports] == ["127.0.0.1"] * 3
    (key,) = tmp_path.rglob("key.pem")
    assert (key.stat().st_mode & 0o777, key.parent.stat().st_mode & 0o777) == (0o600, 0o700)

    def answers(address, with_key):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        if with_key:
            context.load_cert_chain(key.with_name("certificate.pem"), key)
        try:
            with context.wrap_socket(socket.create_connection(address, timeout=20)) as connection:
                return bool(connection.recv(1))
        except (ssl.SSLError, ConnectionError):
            return False

    assert [(answers(address, True), answers(address, False)) for address in ports] == [(True, False)] * 3
    shell("cancel", tmp_path)
    assert driver.wait(30) == 130


@pytest.mark.long
def test_damage_is_reported_and_recomputed(shell, tmp_path):
    before = run_inline(decay(tmp_path)).posterior
    store = tmp_path / "campaign.zarr"
    for path in (store / "runs/y/c.0.0", store / "posterior/a/c.0.0", *store.glob("work/stages/chains*")):
        flip_bit(path)
    for what in ("runs", "posterior"):
        assert "damaged" in shell("export", tmp_path, what, tmp_path / "out.csv", code=1).stderr
    assert "24 runs are damaged" in shell("resume", tmp_path, *RUN).stderr
    assert calibrant.open(tmp_path).posterior.identical(before)


@pytest.mark.long
def test_a_full_disk_stops_the_campaign_and_loses_nothing_saved(shell, tmp_path):
    needs(os.geteuid() == 0, "root, to mount a small disk")
    body = """
        time.sleep(0.1)
        if len(open("calls.log").readlines()) > 20 and os.path.exists("fill"):
            os.remove("fill")
            os.system("cat /dev/zero > small/filler")
    """
    (decay(tmp_path, fixed(40), body) / "fill").touch()
    (tmp_path / "small").mkdir()
    (tmp_path / "campaign.zarr").symlink_to("small/store")
    saved = "from calibrant.report.status import *; print(progress(Layout.of('.'))['runs']['done'])"
    script = f"""
        mount -t tmpfs -o size=8m none small && mkdir small/store || exit
        {COMMAND} run . --no-tracking --workers 1; echo $?
        {sys.executable} -c "{saved}"
        rm small/filler calls.log
        {COMMAND} resume . --no-tracking >&2 && cp -r small/store kept.zarr
    """
    done = shell.call("unshare", "--mount", "sh", "-c", script, cwd=tmp_path)
    status, kept = map(int, done.stdout.split())
    assert status == 1
    assert "No space left on device" in done.stderr
    assert "Traceback" not in done.stderr
    assert kept >= 10
    assert len(calls(tmp_path)) == 40 - kept
    assert calibrant.open(tmp_path / "kept.zarr").posterior.identical(
        run_inline(decay(tmp_path / "whole", fixed(40))).posterior
    )
