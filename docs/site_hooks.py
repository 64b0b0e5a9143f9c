"""Makes the README the site's first page, and brings in the other files outside this folder that pages link to."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
OUTSIDE_LINK = re.compile(r"\]\(\.\./([^)#]+)")


def on_files(files, config):
    readme = (ROOT / "README.md").read_text().replace("](docs/", "](")
    linked = {path for page in files.documentation_pages() for path in OUTSIDE_LINK.findall(page.content_string)}
    files.append(File.generated(config, "index.md", content=readme))
    for path in linked - {"README.md"}:
        if (ROOT / path).is_file():
            files.append(File.generated(config, place_in_site(path), abs_src_path=str(ROOT / path)))
    return files


def on_page_markdown(markdown, **_):
    return OUTSIDE_LINK.sub(lambda link: f"]({place_in_site(link[1])}", markdown)


def place_in_site(path):
    """A browser shows a file as text only if its name says so."""
    return "index.md" if path == "README.md" else f"repository/{path}.txt"
