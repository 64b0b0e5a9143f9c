"""Dates, fields and loops, from the measurements to the posterior, its predictions, its charts and its exports."""

import base64
import re

import numpy as np
import pandas as pd
import pytest

import calibrant
import calibrant_flows
from calibrant import InputError
from calibrant.io.imports.ledger import read_table_of
from calibrant.simulators.coordinates.fields import field_at
from calibrant.simulators.coordinates.paths import along_path, places_on_path
from calibrant.simulators.outputs import RunFailure
from helpers import assert_matches, edit, fixed, needs_data, write_csv
from inline import run_inline
from public_data import DATA

NOISE = 0.1
CAMPAIGN = """
[simulator]
python = "model.py:simulate"
[parameters]
k = {{ lower = 1, upper = 3 }}
[observations]
file = "observations.csv"
{observations}
[outputs.v]
noise = 0.1
[method]
{method}
"""


def linear(folder, observations, model, slopes, columns, offsets=0.0, method=fixed(10)):  # noqa: B008
    """A campaign for v = k × slopes + offsets. Returns the exact mean and sd of k."""
    measured = 2 * slopes + offsets + np.random.default_rng(0).normal(0, NOISE, len(slopes))
    write_csv(folder / "observations.csv", **columns, v=measured)
    (folder / "model.py").write_text(f"import numpy as np\n{model}\n")
    (folder / "campaign.toml").write_text(CAMPAIGN.format(observations=observations, method=method))
    return {"k": (slopes @ (measured - offsets) / (slopes @ slopes), NOISE / np.linalg.norm(slopes))}


def dated(folder, **options):
    """The simulator has hourly dates of its own, which begin before the measurements'."""
    model = """
def simulate(k):
    hours = np.arange(-48, 400)
    return {"date": np.datetime64("2024-02-27T00") + hours, "v": k * hours / 24}
"""
    dates = ["04.03.2024", "27.02.2024", "01.03.2024", "28.02.2024"]
    return linear(folder, 'coordinate = "date"', model, np.array([6.0, 0, 3, 1]), {"date": dates}, **options)


def field(folder, **options):
    """The simulator has a grid of its own, on which no probe lies."""
    model = """
def simulate(k):
    x, y = np.linspace(0, 4, 5), np.linspace(0, 2, 4)
    return {"x": x, "y": y, "v": k * (x[:, None] + 3 * y)}
"""
    x, y = np.array([[0.5, 1.5, 3.2, 0.5, 1.5, 3.2], [0.2, 0.2, 0.2, 1.7, 1.7, 1.7]])
    return linear(folder, 'coordinate = ["x", "y"]', model, x + 3 * y, {"x": x, "y": y}, **options)


def loop(folder, **options):
    """The simulator follows the path that it is given, with friction against its direction."""
    model = """
def simulate(k, x):
    return {"v": k * x + np.sign(np.diff(x, prepend=0))}
"""
    x = np.array([1.0, 2, 3, 4, 3, 2, 1, 2, 3])
    friction = np.sign(np.diff(x, prepend=0))
    return linear(folder, 'coordinate = "x"\npath = true', model, x, {"x": x}, friction, **options)


@pytest.mark.long
@pytest.mark.parametrize(
    ("write", "at", "slopes", "offsets", "in_chart"),
    [
        pytest.param(dated, {"date": ["2024-03-02", "2024-02-29"]}, [4, 2], 0, "Mar", marks=pytest.mark.slow),
        (field, {"x": [3.2, 0.5], "y": [0.2, 1.7]}, [3.8, 5.6], 0, ">x<"),
        pytest.param(loop, {"x": [1, 4, 3, 2]}, [1, 4, 3, 2], [1, 1, -1, -1], ">x<", marks=pytest.mark.slow),
    ],
)
def test_the_whole_way(tmp_path, shell, write, at, slopes, offsets, in_chart):
    exact = write(tmp_path)
    shell("run", tmp_path, "--no-tracking", "--workers", 1)
    assert_matches(calibrant.open(tmp_path).summary(), exact)

    predicted = calibrant_flows.predict(tmp_path, at)
    assert predicted[list(at)].to_dict("list") == at
    assert predicted["mean"].to_numpy() == pytest.approx(exact["k"][0] * np.array(slopes) + offsets, abs=0.03)

    shell("report", tmp_path, "--output", tmp_path / "report.html")
    images = re.findall(r"svg\+xml;base64,([\w+/=]+)", (tmp_path / "report.html").read_text())
    assert any(in_chart in base64.b64decode(image).decode() for image in images)

    made_here = calibrant.open(tmp_path).runs
    for name in ("runs.csv", "runs.nc"):
        shell("export", tmp_path, "runs", tmp_path / name)
        (tmp_path / "again.toml").write_text(f'extends = "campaign.toml"\n[simulator]\ntable = "{name}"\n')
        runs = read_table_of(calibrant.load(tmp_path / "again.toml"))
        np.testing.assert_allclose([run.values["v"] for run in runs], made_here["v"])
    assert set(at) <= set(pd.read_csv(tmp_path / "runs.csv"))

    shell("synthesize", tmp_path, "--set", "k=1.5", "--name", "made-up")
    made_up = run_inline(tmp_path / "made-up.toml").summary()["parameters"]["k"]
    assert abs(made_up["mean"] - 1.5) < 4 * made_up["sd"] == pytest.approx(4 * exact["k"][1], rel=0.2)


@pytest.mark.parametrize("write", [dated, field, loop])
@pytest.mark.long
def test_direct_gives_the_exact_posterior(tmp_path, write):
    exact = write(tmp_path, method='name = "direct"\n[sampler]\nchains = 8\nparticles = 100\ness = 400')
    assert_matches(run_inline(tmp_path).summary(), exact)


def test_a_field_is_not_predicted_where_no_run_has_it(tmp_path):
    field(tmp_path)
    run_inline(tmp_path)
    with pytest.raises(InputError, match="line 2: the field is kept only at the points of the observations"):
        calibrant_flows.predict(tmp_path, {"x": [0.5, 1.0], "y": [0.2, 0.2]})


@pytest.mark.long
def test_an_earlier_row_does_not_move_the_origin_of_stored_runs(tmp_path, shell):
    dated(tmp_path)
    shell("check", tmp_path)
    with (tmp_path / "observations.csv").open("a") as file:
        file.write("26.02.2024,-2.0\n")
    assert calibrant.load(tmp_path).data.observed[0][1].coordinate.tolist() == [6, 0, 3, 1, -1]
    assert "Days count from 2024-02-27, as in the stored runs" in shell("check", tmp_path, "--no-run").stderr

    edit(tmp_path, "[observations]", "[observations]\norigin = 2024-02-26")
    assert "its days count from 2024-02-26, not 2024-02-27" in shell("check", tmp_path, code=2).stderr


def test_day_or_month_first_needs_a_format(tmp_path):
    dated(tmp_path)
    (tmp_path / "observations.csv").write_text("date,v\n01/02/2024,\n01/03/2024,1\n")
    with pytest.raises(InputError, match=r"line 2: '01/02/2024' could be day-first or month-first"):
        calibrant.load(tmp_path)
    edit(tmp_path, "[observations]", '[observations]\ndate_format = "%d/%m/%Y"')
    assert calibrant.load(tmp_path).data.observed[0][1].coordinate.tolist() == [29]


def test_scattered_points_are_interpolated_and_never_extrapolated():
    x, y = np.random.default_rng(0).random((2, 200))
    places = np.array([[0.3, 0.6], [0.71, 0.2]])
    assert field_at({"x": x, "y": y}, {"v": 2 * x - y}, places)["v"] == pytest.approx([0, 1.22])
    with pytest.raises(RunFailure, match=r"do not surround the measured one at x = 1\.2, y = 0\.5"):
        field_at({"x": x, "y": y}, {"v": x}, np.array([[1.2, 0.5]]))


def test_a_loop_is_read_on_the_measured_leg():
    angle = np.linspace(0, 2 * np.pi, 2001)
    measured = np.array([0.5, 1.5, 2.5, np.pi, 4, 5])
    places = places_on_path(-np.cos(measured), reversal=0.04)
    read = along_path({"x": -np.cos(angle)}, {"v": np.sin(angle)}, places, reversal=0.04)
    assert read["v"] == pytest.approx(np.sin(measured), abs=1e-4)
    with pytest.raises(RunFailure, match="ends after 1 legs"):
        along_path({"x": -np.cos(angle[:1001])}, {"v": angle[:1001]}, places, reversal=0.04)


@needs_data
def test_a_catchment_record_is_read_as_it_is(tmp_path):
    path = DATA / "hymod" / "catchment.csv"
    record = pd.read_csv(path, sep=";")
    dated(tmp_path)
    edit(tmp_path, '"observations.csv"', f'"{path}"')
    edit(tmp_path, "noise = 0.1", 'noise = 0.1\ncolumn = "Discharge"')
    _, measured = calibrant.load(tmp_path).data.observed[0]
    discharge = record.iloc[:, -1].dropna()
    assert (measured.coordinate.tolist(), measured.values.tolist()) == (discharge.index.tolist(), discharge.tolist())
