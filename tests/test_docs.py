"""The README's campaign and commands, and the docs' Python, as a reader would try them."""

import re
import shlex
import shutil
import sys
import tomllib

import pytest
import typer

from calibrant import examples
from calibrant.config.keys import measurements, method, noise, priors, schema
from calibrant.config.keys import simulator as simulator_keys
from calibrant.config.section import Section
from calibrant_cluster.profile import ProfileKeys
from calibrant_flows.cli import app
from helpers import ROOT, needs

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

WITHOUT_PREFECT = """
import functools, calibrant_flows
calibrant_flows.calibrate = functools.partial(calibrant_flows.calibrate, tracking=False)
calibrant_flows.run = functools.partial(calibrant_flows.run, tracking=False)
"""


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def commands(page):
    """The words after `calibrant`. Prefect, which has tests of its own, is left out."""
    for line in "".join(blocks(page, "sh")).splitlines():
        program, command, *words = shlex.split(line, comments=True)
        if program == "calibrant":
            yield command, *words, *["--no-tracking"] * (command in ("run", "submit"))


@pytest.mark.long
def test_the_readme_and_the_python_examples_work(shell, tmp_path):
    for command, *words in commands("README.md"):
        if command == "submit":
            (tmp_path / "slurm.toml").write_text((ROOT / "cluster/profiles/slurm.toml").read_text())
            words.append("--dry-run")
        shell(command, *words, cwd=tmp_path)
        if command == "init":
            (tmp_path / "study/campaign.toml").write_text(blocks("README.md", "toml")[0])
    for words in commands("docs/checking.md"):
        shell(*words, cwd=tmp_path)
    assert {"<h2>Validation</h2>", "<h2>Sensitivity</h2>"} < set((tmp_path / "study/report.html").read_text().split())
    opening_a_store, _for_many_outputs = blocks("docs/store.md", "python")
    script = "\n".join([WITHOUT_PREFECT, *blocks("docs/python.md", "python"), opening_a_store])
    assert "r_hat" in shell.call(sys.executable, "-c", script, cwd=tmp_path).stdout


@pytest.mark.long
@pytest.mark.slow
def test_the_second_tutorial_comes_to_its_decision(shell, tmp_path):
    question, later = blocks("docs/decision.md", "toml")
    said = {}
    for command, *words in commands("docs/decision.md"):
        workers = ["--workers", 1] * (command not in ("init", "report"))
        said.setdefault(command, []).append(shell(command, *words, *workers, cwd=tmp_path).stdout)
        (tmp_path / "study/later.toml").write_text(later)
    assert question in (tmp_path / "study/campaign.toml").read_text()
    assert re.search(r"27\d\.\d ± 1\d\.\d degC.*above 295 degC is 1\d\.\d%", said["answer"][0])
    assert [line.split(",")[0] for line in said["suggest"][0].splitlines()] == [
        "candidate",
        "warm",
        "hot",
        "full",
        "repeat",
    ]
    assert re.search(r"± 2\.\d+ degC.*is under", said["answer"][1])
    report = (tmp_path / "study/report.html").read_text()
    assert all(text in report for text in ("is under", "left-out experiment", "emissivity]", "later.csv", "Signature"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", ["conditional", "likelihood-surrogate", "scatter", "priors", "transposition", "programs"]
)
def test_a_pages_tour_works(shell, tmp_path, page):
    if page == "programs":
        needs(shutil.which("ngspice"), "ngspice")
        shell("init", "circuit", cwd=tmp_path)
        (tmp_path / "circuit/campaign.toml").write_text(blocks("docs/programs.md", "toml")[0])
    for words in commands(f"docs/{page}.md"):
        shell(*words, cwd=tmp_path)
    (report,) = tmp_path.glob("*/report.html")
    assert report.read_text().count('class="answer good"') == 3


def test_every_command_in_the_docs_is_understood():
    lines = [
        line for page in PAGES for line in "".join(blocks(page, "sh")).splitlines() if line.startswith("calibrant")
    ]
    known = typer.main.get_command(app).commands
    for _, name, *words in (shlex.split(line.partition(">")[0], comments=True) for line in lines):
        known[name].make_context(name, list(words))
        assert name != "init" or words[0] in examples.available()
    assert len(lines) > 20


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "toml") and page.name != "clusters.md"])
def test_the_docs_campaign_keys_are_valid(page):
    """Each block, with the sections that it lacks from the README's campaign."""
    whole = tomllib.loads(blocks("README.md", "toml")[0])
    for block in blocks(page, "toml"):
        own = tomllib.loads(block)
        simulator = own.get("simulator", {})
        if not simulator.keys() & {"python", "command", "dakota", "fmu", "table", "manual"}:
            own["simulator"] = ({"command": "solver"} if simulator else whole["simulator"]) | simulator
        own["experiments"] = own.pop("more_experiments", own.get("experiments", []))
        schema.CampaignKeys.model_validate(whole | own)


def test_every_key_is_documented():
    sections = [
        one
        for module in (schema, measurements, method, noise, priors, simulator_keys)
        for one in vars(module).values()
        if isinstance(one, type) and issubclass(one, Section)
    ]
    for page, models in (("docs/campaign.md", sections), ("docs/clusters.md", [ProfileKeys])):
        text = (ROOT / page).read_text()
        keys = {key for model in models for key in model.model_fields}
        assert {key for key in keys if not re.search(rf"[`\[ ]{key}( =|[`\].])", text)} <= {"sd"}


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            if anchor:
                titles = re.findall("#+ (.*)", target.read_text().lower())
                assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles], (page, anchor)


def test_the_map_of_the_code_has_every_folder_and_names_only_files_that_exist():
    page = (ROOT / "docs" / "architecture.md").read_text()
    packages = [ROOT / "pipeline/calibrant", ROOT / "cluster/calibrant_cluster", ROOT / "flows/calibrant_flows"]
    for package in packages:
        for marker in package.glob("*/**/__init__.py"):
            assert f"`{marker.parent.relative_to(package)}/`" in page
    starts = [ROOT, *packages, *(package.parent for package in packages), packages[0] / "studies"]
    paths = set(re.findall(r"`([\w/]+(?:/|\.py))`", page)) - {"site/"}  # Only `make docs` makes that.
    assert [path for path in paths if not any((start / path).exists() for start in starts)] == []
    assert len(paths) > 60
