"""Real Jupyter kernels: the tutorial from the installed wheel, and an interrupt and a restart."""

import ast
import json
import runpy
import subprocess
import sys
import sysconfig
import threading
import venv
from pathlib import Path

import nbformat
import pytest
from jupyter_client import KernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

import calibrant
from helpers import ROOT, wait_for

MAKER = runpy.run_path(str(ROOT / "docs" / "make_tutorial.py"))
TUTORIAL = nbformat.read(ROOT / "docs" / "tutorial.ipynb", as_version=4)


def kernel_of(python, folder):
    """A manager for a kernel of that Python, which listens on loopback."""
    (folder / "kernels" / "tested").mkdir(parents=True, exist_ok=True)
    argv = [str(python), "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    spec = {"argv": argv, "display_name": "tested", "language": "python"}
    (folder / "kernels" / "tested" / "kernel.json").write_text(json.dumps(spec))
    specs = KernelSpecManager(kernel_dirs=[str(folder / "kernels")])
    return KernelManager(kernel_name="tested", kernel_spec_manager=specs, ip="127.0.0.1")


def execute(notebook, manager, folder, **options):
    try:
        NotebookClient(notebook, km=manager, resources={"metadata": {"path": folder}}, **options).execute()
    finally:
        manager.shutdown_kernel(now=True)


def installed_from_a_wheel(folder):
    """A Python that has the project from its wheel, and this one's libraries without its link to the checkout."""
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder], cwd=ROOT, check=True)
    venv.create(folder / "venv", symlinks=True)
    python = folder / "venv" / "bin" / "python"
    pip = [sys.executable, "-m", "pip", "--python", python, "install", "--quiet", "--no-deps", "--no-index"]
    subprocess.run([*pip, *folder.glob("*.whl")], check=True)
    (site,) = folder.glob("venv/lib/*/site-packages")
    (site / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    return python


def test_the_notebook_is_the_page_and_is_soon_at_its_first_posterior():
    page = (ROOT / "docs" / "tutorial.md").read_text()
    assert TUTORIAL.cells == MAKER["notebook_of"](page).cells

    code = "\n".join(cell.source for cell in TUTORIAL.cells if cell.cell_type == "code")
    lines = [line for line in code.splitlines() if line]
    assert lines.index("result") < 15
    ast.parse(code)


@pytest.mark.system
def test_the_tutorial_runs_from_the_wheel(tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONPATH", raising=False)
    notebook = nbformat.from_dict(TUTORIAL)
    notebook.cells.append(nbformat.v4.new_code_cell("import calibrant; calibrant.__file__"))
    execute(notebook, kernel_of(installed_from_a_wheel(tmp_path), tmp_path), tmp_path)

    first, fit, second, posterior, prediction, origin = MAKER["values_shown"](notebook)
    assert str(tmp_path) in origin["text/plain"]
    assert "<table>" in first["text/html"]
    assert "an outlier" in first["text/html"] and "No warnings." in first["text/html"]
    assert "observations.iloc[11]" in first["text/plain"]
    assert "poor-fit" in second["text/html"]
    assert "image/png" in fit.keys() & posterior.keys()
    assert "30.6" in prediction["text/plain"]
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("<progress" in output.get("data", {}).get("text/html", "") for output in outputs) == 2
    assert [output.text for output in outputs if output.output_type == "stream"] == []


SLOW_CELLS = [
    """
import os, time, numpy as np, calibrant_flows
scale = np.ones(3)
def simulate(a, t):
    while os.path.exists("hold") and len(open("calls.log").readlines()) >= 5:
        open("held", "w").close()
        time.sleep(0.1)
    with open("calls.log", "a") as log: log.write(f"{a}\\n")
    return a * scale * t
def calibrate():
    return calibrant_flows.calibrate(
        simulate, parameters={"a": {"lower": 1, "upper": 3}}, observations={"t": [1, 2, 3], "y": [2.1, 3.9, 6.0]},
        coordinate="t", outputs={"y": {"noise": 0.1}}, method={"initial": 10, "budget": 10}, workers=1, tracking=False,
    )
""",
    "calibrate()",
]


@pytest.mark.long
def test_an_interrupt_loses_nothing_and_a_new_kernel_resumes(tmp_path):
    for name in ("hold", "calls.log"):
        (tmp_path / name).touch()
    manager = kernel_of(sys.executable, tmp_path)
    cells = [*SLOW_CELLS, "scale[0] = 2; calibrate()"]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in cells])

    def interrupt_when_held():
        wait_for((tmp_path / "held").exists)
        manager.interrupt_kernel()

    threading.Thread(target=interrupt_when_held, daemon=True).start()
    execute(notebook, manager, tmp_path, allow_errors=True)
    assert notebook.cells[1].outputs[-1].ename == "Interrupted"
    assert "stopped at simulate" in notebook.cells[1].outputs[0].data["text/plain"]
    assert "the value of `scale` differs" in notebook.cells[2].outputs[-1].evalue
    store = calibrant.open(tmp_path / "calibration.zarr")
    assert (store.status, store.summary()["runs"]["done"]) == ("interrupted", 5)

    (tmp_path / "hold").unlink()
    notebook.cells.pop()
    execute(notebook, kernel_of(sys.executable, tmp_path), tmp_path)
    calls = Path(tmp_path / "calls.log").read_text().split()
    assert store.status == "complete"
    assert len(calls) == len(set(calls)) == 10
