import base64
import re
import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import calibrant
from calibrant.report.file import write_report
from calibrant.report.page import render
from calibrant.report.verdict import verdict
from calibrant.store.layout import Layout
from helpers import as_stated, browser_page, decay, edit, fixed, write_csv
from inline import run_inline, session_for

HOSTILE = "<img src=x onerror=alert(1)> $\\frac$ & 温度"


def figures(html):
    """Each one's title, and all of its text."""
    found = re.findall(r'<img alt="([^"]*)" src="data:image/svg\+xml;base64,([^"]*)"', html)
    return {title: " ".join(ElementTree.fromstring(base64.b64decode(svg)).itertext()) for title, svg in found}


@pytest.mark.system
def test_a_run_ends_with_a_report_that_works_offline_and_keeps_names_as_text(shell, tmp_path):
    decay(tmp_path, body="assert a < 2.8, '<b>too</b> hot'", top=f"name = '{HOSTILE}'")
    edit(tmp_path, "upper = 3 }", "upper = 3, unit = '<i>$\\frac$</i> 温度' }")
    shell("run", tmp_path, "--no-tracking", "--workers", 1)
    with browser_page(offline=True) as page:
        requests = []
        page.on("request", lambda request: requests.append(request.url))
        page.goto((tmp_path / "report.html").as_uri())
        assert [one for one in requests if not one.startswith("data:")] == [page.url]
        assert page.locator("h1").inner_text() == HOSTILE
        assert page.locator(".answer strong").all_inner_texts() == ["Yes", "Yes", "No", "failed-runs"]
        assert page.locator("b, i, script").count() == 0
        assert page.get_by_role("cell", name="<b>too</b> hot").is_visible()
        assert page.evaluate("[...document.images].map(one => one.naturalWidth > 0)") == [True] * 7
    drawn = figures((tmp_path / "report.html").read_text())
    assert "a (<i>$\\frac$</i> 温度)" in drawn["Prior and posterior"]
    assert "times the prior's width" in drawn["Prior and posterior"]


@pytest.mark.long
def test_a_file_of_the_users_is_never_replaced_and_an_edit_shows(shell, tmp_path):
    run_inline(decay(tmp_path))
    (tmp_path / "report.html").write_text("my thesis")
    assert "--output" in shell("report", tmp_path, code=2).stderr
    assert (tmp_path / "report.html").read_text() == "my thesis"
    edit(tmp_path, "noise = 0.05", "noise = 0.06")
    shell("report", tmp_path, "--output", tmp_path / "other.html")
    assert "Out of date" in (tmp_path / "other.html").read_text()


def test_campaigns_in_one_folder_keep_a_report_each(tmp_path):
    shutil.copy(decay(tmp_path) / "campaign.toml", other := tmp_path / "a&b 温.toml")
    for campaign in (tmp_path, other):
        with session_for(campaign):
            pass
    for campaign, names in [
        (tmp_path, {"report.html": "campaign"}),
        (other, {"report.html": "a&amp;b 温", "report-of-campaign.html": "campaign"}),
        (tmp_path, {"report.html": "campaign", "report-of-a&b 温.html": "a&amp;b 温"}),
    ]:
        write_report(Layout.of(campaign))
        assert {one.name: re.findall("<h1>(.*)</h1>", one.read_text())[0] for one in tmp_path.glob("*.html")} == names


@pytest.mark.parametrize(("coverage", "points", "word"), [(0.47, 60, "No"), (0.93, 60, "Yes"), (2 / 3, 3, "Too few")])
def test_a_validation_has_a_verdict_of_one_sentence(coverage, points, word):
    summary = {"warnings": [], "parameters": {"a": {"r_hat": 1.0, "ess_bulk": 2000}}}
    validation = {"outputs": {"fine": {"coverage": 1.0, "points": 9}, "tip": {"coverage": coverage, "points": points}}}
    last = verdict(summary, validation=validation)[-1]
    assert last.word.startswith(word) and "tip" in last.reason and ". " not in last.reason


def test_a_campaign_without_a_posterior_has_a_report(tmp_path):
    with session_for(decay(tmp_path)):
        pass
    assert "There is no posterior yet" in render(Layout.of(tmp_path))


@pytest.mark.parametrize(
    ("method", "noise", "words"),
    [(fixed(24), 0.005, ["Yes", "No", "No"]), (fixed(6), 0.05, ["Yes", "Not known", "Yes"])],
)
def test_the_verdict_follows_the_warnings(tmp_path, method, noise, words):
    edit(decay(tmp_path, method), "noise = 0.05", f"noise = {noise}")
    assert [one.word for one in verdict(run_inline(as_stated(tmp_path)).summary())] == words


@pytest.mark.parametrize(
    ("method", "titles"),
    [
        ("likelihood-surrogate", {"Mean against trajectories", "The emulator, leaving one run out"}),
        ("conditional", {"Calibrated against upstream parameters", "Compensation"}),
    ],
)
def test_each_method_adds_its_figures_from_the_store_alone(tmp_path, method, titles):
    shutil.unpack_archive(Path(__file__).parents[1] / f"store/released/format-1-{method}.zip", tmp_path)
    (tmp_path / "campaign.toml").unlink()
    assert titles < figures(render(Layout.of(tmp_path))).keys()


@pytest.mark.long
def test_of_many_curves_the_worst_fit_is_shown(tmp_path):
    t, shots = np.linspace(0, 4, 5), np.repeat(np.arange(40), 5)
    y = 2 * np.exp(-0.7 * np.tile(t, 40)) + np.random.default_rng(0).normal(0, 0.05, 200) + 0.3 * (shots == 13)
    edit(decay(tmp_path), 'coordinate = "t"', 'coordinate = "t"\nexperiment = "shot"')
    write_csv(tmp_path / "observations.csv", shot=[f"shot-{one}." for one in shots], t=np.tile(t, 40), y=y)
    text = figures(render(Layout(run_inline(tmp_path).path)))["Measurements and predictions"]
    assert ("shot-13." in text, text.count("shot-")) == (True, 12)
    assert calibrant.open(tmp_path).to_datatree()["prior"]["a"].mean() == pytest.approx(2, abs=0.03)


@pytest.mark.parametrize(
    ("parameter", "noise", "is_estimated"),
    [("noise_gain", "0.05", False), ("noise_y", "0.05", False), ("noise_gain", "{ lower = 0, upper = 1 }", True)],
)
@pytest.mark.long
def test_a_parameter_named_like_a_noise_level_is_not_taken_for_one(tmp_path, parameter, noise, is_estimated):
    decay(tmp_path, fixed(30))
    edit(tmp_path, "b = { lower = 0.2, upper = 1.2 }", f'{parameter} = {{ lower = 0.2, upper = 1.2, unit = "1/s" }}')
    edit(tmp_path, "noise = 0.05", f'noise = {noise}\nunit = "V"')
    (tmp_path / "model.py").write_text(
        f"import numpy\ndef simulate(a, {parameter}, t): return {{'y': a * numpy.exp(-{parameter} * t)}}"
    )
    summary = run_inline(tmp_path).summary()
    assert summary["parameters"][parameter]["unit"] == "1/s"
    page = render(Layout.of(tmp_path))
    assert ("The noise is estimated" in page) == is_estimated
    assert ("The residuals look like the stated noise" in page) != is_estimated
