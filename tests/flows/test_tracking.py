"""A real Prefect server, and its UI in a real browser."""

import os
import shutil
import signal
import sqlite3
from contextlib import closing, contextmanager

import httpx
import pytest
from playwright.sync_api import expect

import calibrant
from helpers import HELD, Shell, browser_page, calls, decay, fixed, kill_tree, needs, wait_for
from prefect_ui import FAULTS, Gateway, Ui, free_port

pytestmark = [pytest.mark.system, pytest.mark.xdist_group("ui")]


USERS_PROFILE = """
active = "mine"
[profiles.mine]
PREFECT_SERVER_API_AUTH_STRING = "me:secret"
PREFECT_SERVER_API_BASE_PATH = "/prefect/api"
PREFECT_SERVER_DATABASE_MIGRATE_ON_START = "false"
"""


@contextmanager
def at_a_site(home):
    """A user with proxies, a Prefect profile and a database of their own. None of those may be touched."""
    (home / "prefect").mkdir()
    (home / "prefect" / "profiles.toml").write_text(USERS_PROFILE)
    with closing(sqlite3.connect(home / "prefect" / "prefect.db")) as database:
        database.execute("CREATE TABLE mine (id)")
    before = (home / "prefect" / "prefect.db").read_bytes()

    with Gateway() as proxy:
        proxies = {"http_proxy": proxy.url, "ALL_PROXY": proxy.url.replace("http", "socks5"), "no_proxy": ""}
        yield {"CALIBRANT_HOME": str(home), "PREFECT_HOME": str(home / "prefect"), "NO_PROXY": "", **proxies}
    assert proxy.requests == []
    assert (home / "prefect" / "prefect.db").read_bytes() == before


@pytest.fixture(scope="module")
def surroundings(tmp_path_factory):
    with at_a_site(tmp_path_factory.mktemp("tracking")) as environment:
        yield environment


@pytest.fixture(scope="module")
def running_server(surroundings):
    """Gives the process of `calibrant ui`, which it starts unless that is alive."""
    started = []

    def server():
        if not started or started[-1].poll() is not None:
            started.append(process := shell.start("ui", "--port", free_port()))
            wait_for(lambda: "ssh -N -L" in process.output() or process.poll() is not None, 300)
        return started[-1]

    with Shell() as shell:
        shell.env |= surroundings
        yield server


@pytest.fixture
def ui(running_server):
    return Ui(running_server().output())


@pytest.fixture
def user(shell, surroundings, ui):
    shell.env |= surroundings
    return shell


def test_without_the_password_the_api_refuses(ui):
    for auth in (None, ("calibrant", "wrong")):
        assert httpx.post(f"{ui.url}/api/flow_runs/filter", auth=auth, trust_env=False).status_code == 401
    assert isinstance(ui.post("flow_runs/filter"), list)


def test_a_browser_finds_the_campaign_its_stages_and_its_posterior(user, ui, tmp_path):
    user("run", decay(tmp_path / "cooling", body="assert a < 2.8, '<b>too</b> hot'"))
    with browser_page() as page:
        page.route("**/*", lambda route: route.continue_() if route.request.url.startswith(ui.url) else route.abort())
        expect.set_options(timeout=90_000)
        page.set_default_timeout(90_000)
        page.goto(ui.url)
        page.locator("input[type=password]").fill(ui.password)
        page.keyboard.press("Enter")
        page.get_by_role("link", name="Runs", exact=True).first.click()
        page.get_by_role("link", name="cooling", exact=True).first.click()
        # The list of runs has a tab "Task runs" too, and stays until the run's own page has loaded.
        expect(page.get_by_role("tab", name="Artifacts")).to_be_visible()
        page.get_by_role("tab", name="Task Runs").click()
        for stage in ("design", "simulate", "fit", "sample"):
            expect(page.get_by_role("link", name=stage, exact=True).first).to_be_visible()
        page.get_by_role("tab", name="Artifacts").click()
        for key, shown in {
            "posterior": page.get_by_text("97.5%"),
            "failed-runs": page.get_by_text("<b>too</b> hot"),
            "posterior-plot": page.locator("img[src^='data:image/png']"),
        }.items():
            page.get_by_text(f"cooling-{key}", exact=True).first.click()
            expect(shown.first).to_be_visible()
            page.go_back()


def test_progress_is_live_and_a_killed_run_does_not_stay_running(user, ui, tmp_path):
    folder = decay(tmp_path / "killed", body=f"if len(open('calls.log').readlines()) > 12:\n    {HELD}")
    driver = user.start("run", folder, "--workers", 1)
    (run,) = wait_for(lambda: ui.runs("killed"))
    wait_for(lambda: any(one["type"] == "progress" and 10 < one["data"] <= 25 for one in ui.within(run, "artifacts")))
    assert {task["name"]: task["state_type"] for task in ui.within(run, "task_runs")}["simulate"] == "RUNNING"
    ui.delete("artifacts", next(one for one in ui.within(run, "artifacts") if one["type"] == "progress"))
    kill_tree(driver.pid)
    (folder / "go").touch()
    user("resume", folder)
    wait_for(lambda: ui.states("killed") == ["CRASHED", "COMPLETED"])
    assert {task["state_type"] for task in ui.within(run, "task_runs")} == {"COMPLETED", "CRASHED"}


def test_the_uis_cancel_button_stops_the_driver(user, ui, tmp_path):
    driver = user.start("run", decay(tmp_path / "unwanted", body=HELD), "--workers", 1)
    (run,) = wait_for(lambda: ui.runs("unwanted"))
    ui.post(f"flow_runs/{run['id']}/set_state", state={"type": "CANCELLING"}, force=True)
    assert driver.wait(60) == 130
    wait_for(lambda: ui.states("unwanted") == ["CANCELLED"])


@pytest.mark.slow
def test_a_sites_server_is_reached_through_the_users_proxy(shell, ui, tmp_path):
    with Gateway(ui.url) as proxy:
        shell.env |= {"PREFECT_API_URL": f"{ui.url}/api", "PREFECT_API_AUTH_STRING": ui.password}
        shell.env |= {"http_proxy": proxy.url, "no_proxy": "", "NO_PROXY": ""}
        shell("run", decay(tmp_path / "at-a-site", fixed(8)))
    assert ui.states("at-a-site") == ["COMPLETED"]
    assert ("POST", f"{ui.url}/api/flow_runs/") in proxy.requests


@pytest.mark.slow
def test_a_server_that_is_unwell_ends_with_one_flow_run_for_each_run(shell, ui, tmp_path):
    folder = decay(tmp_path / "unwell", fixed(8))
    shell("run", folder, "--no-tracking")
    said = {}
    with Gateway(ui.url) as site:
        shell.env |= {"PREFECT_API_URL": f"{site.url}/api", "PREFECT_API_AUTH_STRING": ui.password}
        for name, fault in reversed(FAULTS.items()):
            site.fault = fault()
            said[name] = " ".join(shell("run", folder).stderr.split())
    assert ui.states("unwell") == ["COMPLETED"] * len(FAULTS)
    assert "is under maintenance" in said["maintenance"]
    assert "answers 429" in said["a 429 that asks for a minute"]
    assert "incomplete" not in said["one 429 at the end"]


def test_serve_says_plainly_that_a_server_is_dead_or_refuses_it(shell, ui):
    shell.env |= {"PREFECT_API_URL": f"{ui.url}/api", "PREFECT_API_AUTH_STRING": "me:wrong"}
    refused = shell("serve", code=2).stderr
    shell.env["PREFECT_API_URL"] = f"http://127.0.0.1:{free_port()}/api"
    dead = shell("serve", code=1).stderr
    assert "refuses the password" in refused
    assert "cannot be reached" in dead
    assert "Serving" not in refused + dead


@pytest.mark.slow
def test_a_database_that_was_deleted_is_filled_again_and_so_is_a_sites(shell, tmp_path):
    with at_a_site(tmp_path) as environment, Gateway() as site:
        shell.env |= environment
        assert "incomplete" not in shell("run", decay(tmp_path / "kept", fixed(8))).stderr
        shell.env |= {"PREFECT_API_URL": f"{site.url}/api", "no_proxy": "127.0.0.1"}
        assert "answers 502" in " ".join(shell("run", tmp_path / "kept").stderr.split())

        (tmp_path / "prefect" / "calibrant" / "prefect.db").unlink()
        site.requests.clear()
        server = shell.start("ui", "--port", free_port())
        wait_for(lambda: "ssh -N -L" in server.output(), 300)
        wait_for(lambda: Ui(server.output()).states("kept") == ["COMPLETED"] * 2)
        assert site.requests


@pytest.mark.slow
def test_a_driver_on_another_network_shows_too(slurm, slurm_folder, surroundings, ui, tmp_path):
    needs(os.geteuid() == 0, "root, to give Slurm a network of its own")
    slurm.env |= surroundings
    port = ui.url.rpartition(":")[2]
    assert "refused" in slurm.call("bash", "-c", f"echo > /dev/tcp/127.0.0.1/{port}", code=1).stderr
    folder = decay(tmp_path / "far-away", body=HELD)
    slurm("submit", folder, "--cluster", slurm_folder / "slurm.toml")
    wait_for(lambda: ui.states("far-away") == ["RUNNING"])
    (folder / "go").touch()
    wait_for(lambda: ui.states("far-away") == ["COMPLETED"])
    assert "far-away-posterior" in [one["key"] for one in ui.within(ui.runs("far-away")[0], "artifacts")]
    wait_for(lambda: not slurm.queue())


@pytest.mark.slow
def test_serve_starts_and_resumes_a_campaign(user, ui, tmp_path):
    folder = decay(tmp_path / "served", body="assert a < 2.8 or os.path.exists('mended')")
    server = user.start("serve", folder)

    def press(flow, **parameters):
        query = {"flows": {"name": {"any_": [flow]}}, "deployments": {"name": {"any_": ["served"]}}}
        (deployment,) = wait_for(lambda: ui.post("deployments/filter", **query))
        ui.post(f"deployments/{deployment['id']}/create_flow_run", parameters=parameters)

    press("calibrant-start")
    wait_for(lambda: ui.states("served") == ["COMPLETED"])
    assert "simulate" in [task["name"] for task in ui.within(ui.runs("served")[0], "task_runs")]
    (folder / "mended").touch()
    press("calibrant-resume", retry_failed=True)
    wait_for(lambda: ui.states("served") == ["COMPLETED"] * 2)
    assert user.json("status", folder)["runs"] == {"done": 24, "failed": 0}

    decay(folder, body=f"log(os.environ['no_proxy'], 0.0)\n{HELD}")
    shutil.rmtree(folder / "campaign.zarr")
    press("calibrant-start")
    wait_for(lambda: calls(folder, "127.0.0.1"))
    ui.post(f"flow_runs/{ui.runs('served')[-1]['id']}/set_state", state={"type": "CANCELLING"}, force=True)
    wait_for(lambda: ui.states("served")[-1] == "CANCELLED" and user.json("status", folder)["status"] == "interrupted")
    press("calibrant-start", workers=0)
    wait_for(lambda: ui.states("served")[-1] == "FAILED")
    server.send_signal(signal.SIGINT)
    server.wait(60)
    assert "Traceback" not in server.output(), server.output()


@pytest.mark.parametrize(
    ("fate", "name"),
    [pytest.param(signal.SIGSTOP, "on-site", marks=pytest.mark.slow), (signal.SIGKILL, "own")],
    ids=["hung", "dead"],
)
def test_the_campaign_finds_a_sites_server_or_its_own_and_finishes_without_it(
    user, ui, running_server, tmp_path, fate, name
):
    if name == "on-site":
        user.env = {"PREFECT_API_URL": f"{ui.url}/api", "PREFECT_API_AUTH_STRING": ui.password}
    driver, server = user.start("run", folder := decay(tmp_path / name, body=HELD)), running_server()
    wait_for(lambda: ui.states(name) == ["RUNNING"] and calls(folder))
    server.send_signal(fate)
    try:
        (folder / "go").touch()
        assert driver.wait(120) == 0, driver.output()
    finally:
        server.send_signal(signal.SIGCONT)
    assert calibrant.open(folder).status == "complete"
    assert "Prefect's record of this run is incomplete" in driver.output()
