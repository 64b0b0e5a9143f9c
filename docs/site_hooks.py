"""Makes the README the site's first page, and brings in the other files outside this folder that pages link to."""

from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]


def on_files(files, config):
    readme = (ROOT / "README.md").read_text().replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for profile in (ROOT / "cluster" / "profiles").glob("*.toml"):
        files.append(File.generated(config, f"profiles/{profile.name}", abs_src_path=str(profile)))
    return files


def on_page_markdown(markdown, **_):
    return markdown.replace("](../README.md", "](index.md").replace("](../cluster/profiles/", "](profiles/")
