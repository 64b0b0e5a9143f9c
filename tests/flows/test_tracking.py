"""A real Prefect server, and its UI in a real browser."""

import os
import signal

import httpx
import pytest
from playwright.sync_api import expect

import calibrant
from helpers import HELD, Shell, browser_page, calls, decay, kill_tree, needs, wait_for
from prefect_ui import Ui, free_port

pytestmark = [pytest.mark.system, pytest.mark.xdist_group("ui")]


@pytest.fixture(scope="module")
def surroundings(tmp_path_factory):
    home = tmp_path_factory.mktemp("tracking")
    return {"CALIBRANT_HOME": str(home), "PREFECT_HOME": str(home / "prefect")}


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


def test_a_sites_server_is_honoured(shell, ui, tmp_path):
    shell.env |= {"PREFECT_API_URL": f"{ui.url}/api", "PREFECT_API_AUTH_STRING": ui.password}
    shell("run", decay(tmp_path / "at-a-site"))
    assert ui.states("at-a-site") == ["COMPLETED"]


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
    server.send_signal(signal.SIGINT)
    server.wait(60)


@pytest.mark.parametrize(("fate", "name"), [(signal.SIGSTOP, "on-site"), (signal.SIGKILL, "own")], ids=["hung", "dead"])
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
