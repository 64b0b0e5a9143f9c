"""Write the tutorial's notebook from its page; then run that, and put what it shows into the page and its figures.

python docs/make_tutorial.py
"""

import base64
import re
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

PAGE = Path(__file__).with_name("tutorial.md")
CODE = re.compile(r"```python\n(.*?)\n```", re.DOTALL)
SHOWN = re.compile(r"```text\n.*?```|!\[.*?\]\((?P<figure>.*?)\)", re.DOTALL)


def notebook_of(page):
    """Return a notebook with the page's prose and code, and without what the code shows."""
    cells = []
    for index, part in enumerate(CODE.split(page)):
        if index % 2:
            cells.append(nbformat.v4.new_code_cell(part, id=f"cell-{index}"))
        elif prose := SHOWN.sub("", part).strip():
            cells.append(nbformat.v4.new_markdown_cell(prose, id=f"cell-{index}"))
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": kernel})


def values_shown(notebook):
    """Return the value of each cell that has one, by MIME type."""
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    return [output.data for output in outputs if output.output_type == "execute_result"]


def main():
    page = PAGE.read_text()
    notebook = notebook_of(page)
    nbformat.write(notebook, PAGE.with_suffix(".ipynb"))
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, resources={"metadata": {"path": folder}}).execute()
    values = iter(values_shown(notebook))

    def refreshed(shown):
        value = next(values)
        if not shown["figure"]:
            return f"```text\n{value['text/plain']}\n```"
        (PAGE.parent / shown["figure"]).write_bytes(base64.b64decode(value["image/png"]))
        return shown[0]

    PAGE.write_text(SHOWN.sub(refreshed, page))


if __name__ == "__main__":
    main()
