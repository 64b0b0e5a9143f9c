"""The README's campaign and commands, and the docs' Python, as a reader would try them."""

import re
import shlex
import sys

from calibrant.campaign import schema, simulator_keys
from calibrant.campaign.settings import Section
from calibrant_cluster.profile import ProfileKeys
from helpers import ROOT


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def test_the_readme_and_the_python_examples_work(shell, tmp_path):
    for line in blocks("README.md", "sh")[1].splitlines():
        _, command, *words = shlex.split(line, comments=True)
        if command == "submit":
            (tmp_path / "slurm.toml").write_text((ROOT / "cluster/profiles/slurm.toml").read_text())
            words.append("--dry-run")
        shell(command, *words, cwd=tmp_path)
        if command == "init":
            (tmp_path / "study/campaign.toml").write_text(blocks("README.md", "toml")[0])
    script = "\n".join(blocks("docs/commands.md", "python") + blocks("docs/store.md", "python"))
    assert "r_hat" in shell.call(sys.executable, "-c", script, cwd=tmp_path).stdout


def test_every_key_is_documented():
    sections = [
        one
        for module in (schema, simulator_keys)
        for one in vars(module).values()
        if isinstance(one, type) and issubclass(one, Section)
    ]
    for page, models in (("docs/campaign.md", sections), ("docs/clusters.md", [ProfileKeys])):
        text = (ROOT / page).read_text()
        keys = {key for model in models for key in model.model_fields}
        assert {key for key in keys if not re.search(rf"[`\[ ]{key}( =|[`\].])", text)} <= {"sd"}


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            if anchor:
                assert anchor in [
                    title.lower().replace(" ", "-") for title in re.findall("#+ (.*)", target.read_text())
                ]
