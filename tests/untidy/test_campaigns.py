"""Small campaigns whose files invite a misreading. Each gives its right values, or a refusal whose advice does."""

import re
import resource
import shutil
import subprocess
import sys

import numpy as np
import pytest

import calibrant
from calibrant import InputError
from calibrant.simulators.outputs import RunFailure
from helpers import COMMAND, edit, needs
from readings import measured, one_run

FILE = 'file = "observations.csv"'
STEPS = np.arange(5.0)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("deep-constraint", {"observations.csv": [2.1, 3.9, 6.1, 7.9]}),
        ("ditto-marks", {"A": [2.1, 3.9, 6.1], "B": [1.9, 4.1, 5.9]}),
        ("hash-labels-dropped", {"#1": [2.1], "#2": [3.9], "#3": [6.1], "spare": [7.9]}),
        ("later-header-wins", {"A": [2.1], "B": [3.9], "C": [6.1], "D": [7.9], "E": [10.1]}),
        ("summary-rows", {"observations.csv": [2.1, 1.9, 2.0]}),
        ("tester-metadata", {"observations.csv": [2.1, 3.9, 6.1, 7.9]}),
        ("unclosed-quote", {"observations.csv": [2.1, 3.9, 6.1, 7.9, 10.1]}),
        ("unit-row-with-1", {"observations.csv": [2.1, 3.9, 6.1, 7.9]}),
    ],
)
def test_measurements_that_are_read(copy, name, values):
    assert measured(copy(name)) == values


def test_a_wide_table_has_an_experiment_a_column(copy):
    file = copy("wide-table")
    columns = np.loadtxt(file.with_name("observations.csv"), delimiter=",", skiprows=1).T
    assert measured(file) == {f"load = {load}": columns[load].tolist() for load in (1, 2, 3)}


def test_a_long_constraint_means_what_it_says(copy):
    space = calibrant.load(copy("deep-constraint")).prior
    assert space.allows(np.array([[2.49], [2.51]])).tolist() == [True, False]


@pytest.mark.parametrize("name", ["dates", "dates/local.toml"])
def test_dates_count_from_the_first(copy, name):
    _, values = calibrant.load(copy(name)).data.observed[0]
    assert (values.coordinate.tolist(), values.values.tolist()) == ([0, 1, 3, 6], [0.1, 1.9, 6.1, 11.9])


def test_check_tells_the_origin(copy, shell):
    assert "in days from the origin 2024-02-27" in shell("check", copy("dates"), "--no-run").stdout


def test_check_tells_how_a_file_was_read(copy, shell):
    said = " ".join(shell("check", copy("tester-metadata"), "--no-run").stdout.split())
    for phrase in (
        "UTF-8, separated by commas, header on line 9",
        "force from 'Force': 4 values from 2.1 to 7.9",
        "not used: 'Time'",
        "as preamble: lines 1–7",
        "as units: line 10",
    ):
        assert phrase in said


@pytest.mark.parametrize(
    ("name", "said", "key", "values"),
    [
        ("control-becomes-text", "line 4: '1O' in column 'load' is not a number", "skip_lines = 4", [20.1, 39.9, 79.9]),
        ("german-thousands", "line 4: '1.234' .* decimal = ", 'decimal = ","', [412, 820, 1234, 1645, 2051]),
        ("german-thousands", "thousands separator", 'decimal = "."', [412, 820, 1.234, 1.645, 2.051]),
    ],
)
def test_measurements_that_need_a_key(copy, name, said, key, values):
    file = copy(name)
    with pytest.raises(InputError, match=said):
        calibrant.load(file)
    edit(file, FILE, f"{FILE}\n{key}")
    assert list(measured(file).values()) == [values]


def test_bounds_in_the_first_rows_are_censored_values(copy):
    ((_, values),) = calibrant.load(copy("first-rows-dropped")).data.observed
    assert list(values.values) == [500, 0.05, 410, 395, 402]
    assert list(values.censored) == [1, -1, 0, 0, 0]


def test_a_code_page_can_be_named(copy):
    file = copy("non-western-code-page")
    edit(file, FILE, f'{FILE}\nencoding = "cp1251"')
    assert [experiment.controls["material"] for experiment in calibrant.load(file).data.experiments] == [
        "сталь",
        "медь",
    ]


def test_a_file_without_the_output_is_no_experiment(copy):
    file = copy("experiment-without-values")
    with pytest.raises(InputError, match=r"heavy\.csv: there is no column 'y', and so no measurement.*'y_measured'"):
        calibrant.load(file)
    edit(file, 'file = "heavy.csv"', 'file = "heavy.csv"\ncolumns = { y = "y_measured" }')
    assert [len(values) for values in measured(file).values()] == [4, 4]


@pytest.mark.parametrize(
    ("name", "per_k"),
    [
        ("dakota-integer", {"y": 3}),
        ("hdf5", {"y": STEPS}),
        ("header-with-spaces", {"y": STEPS}),
        ("labelled-rows", {"deflection": 1, "stress": 100}),
        ("lammps-footer", {"y": STEPS}),
        ("openfoam-vectors", {"y": STEPS}),
        ("quoted-header-with-comma", {"y": STEPS}),
        ("restart-goes-back", {"y": STEPS}),
        ("second-header-ignored", {"y": STEPS[1:]}),
        ("vtk", {"temperature": STEPS}),
        ("xvg-legend-as-header", {"Potential": -100}),
    ],
)
def test_results_that_are_read(copy, name, per_k):
    run = one_run(copy(name))
    for output, factor in per_k.items():
        assert run[output] == pytest.approx(run["k"] * factor, rel=1e-4)


TEXT = 'results = "result.txt"'


def with_keys(keys):
    return TEXT, f'results = {{ file = "result.txt", {keys} }}'


@pytest.mark.parametrize(
    ("name", "said", "mend", "per_k"),
    [
        (
            "coordinate-name-ignored",
            "no 't', but it has 'time'",
            with_keys('columns = { t = "time" }'),
            {"y": 10 * STEPS[:4]},
        ),
        (
            "field-in-long-rows",
            "line 3: x = 1 repeats with different values, and the column 'y'",
            with_keys("select = { y = 0 }"),
            {"value": STEPS[1:]},
        ),
        (
            "netcdf-2d",
            "t (5) and probe (3)",
            ('"result.nc"', '{ file = "result.nc", select = { probe = 1 } }'),
            {"y": STEPS},
        ),
        ("pattern-last-digit", "only part of a number", (r".*(\S+)", r".*\s(\S+)"), {"y": 10}),
        ("pattern-loses-sign", "only part of a number", (r"\D+([\d.]+)", r"=(\S+)"), {"y": -10}),
        (
            "result-thousands",
            "line 3: '1,638' in column 'y' could hold a decimal",
            with_keys('decimal = "."'),
            {"y": 300 * STEPS[1:]},
        ),
        (
            "units-disagree",
            "'y' is in 'm' here, but in 'mm' in observations.csv",
            with_keys("convert = true"),
            {"y": STEPS},
        ),
        (
            "wordy-header-by-position",
            "'peak stress    tip deflection'",
            with_keys('columns = { stress = "peak stress", deflection = "tip deflection" }'),
            {"deflection": 1, "stress": 100},
        ),
    ],
)
def test_results_that_need_a_key(copy, name, said, mend, per_k):
    file = copy(name)
    with pytest.raises(RunFailure, match=re.escape(said)):
        one_run(file)
    edit(file, *mend)
    run = one_run(file)
    for output, factor in per_k.items():
        assert run[output] == pytest.approx(run["k"] * factor, rel=1e-3)


@pytest.mark.parametrize(("name", "code"), [("hysteresis-loop", 2), ("hysteresis-loop/whole-loop.toml", 1)])
@pytest.mark.long
def test_a_loop_is_compared_along_its_path(copy, shell, name, code):
    file = copy(name)
    said = shell("check", file, code=code).stderr
    assert "line 6" in said
    assert re.search("path = true|`path` to true", said)
    edit(file, FILE, f"{FILE}\npath = true")
    run = one_run(file)
    friction = np.array([1, 1, 1, 1, -1, -1, -1])
    assert run["force"] == pytest.approx(run["k"] * np.array([1, 2, 3, 4, 3, 2, 1]) + friction, rel=1e-4)


def test_braces_in_a_deck_are_not_dropped_as_a_comment(copy):
    file = copy("template-comment")
    with pytest.raises(InputError, match=r"line 1: Jinja takes all from '\{#'"):
        calibrant.load(file)
    edit(file.with_name("deck.in.j2"), "{# of steps}", "{% raw %}{# of steps}{% endraw %}")
    run = one_run(file)
    assert run["y"] == pytest.approx(10 + run["k"] * STEPS, rel=1e-4)


def test_calculix_gets_numbers_that_it_can_read(copy):
    needs(shutil.which("ccx"), "CalculiX")
    run = one_run(copy("ccx-long-number"), alpha=1.2345678901234568e-05)
    assert run["growth"] == pytest.approx(100 * run["alpha"], rel=1e-5)
    assert len(repr(float(run["alpha"]))) <= 20


@pytest.mark.parametrize("name", ["ngspice-raw", "ngspice-raw/ascii.toml"])
def test_raw_files_of_ngspice(copy, name):
    needs(shutil.which("ngspice"), "ngspice")
    run = one_run(copy(name))
    assert run["voltage"] == pytest.approx(1 - np.exp(-1000 * run["time"] / run["k"]), abs=1e-3)


def check_within(file, gigabytes):
    """Write a campaign's large file, and check the campaign with only so much memory."""
    subprocess.run([sys.executable, "make.py"], cwd=file.parent, check=True)
    limit = int(gigabytes * 1e9)
    return subprocess.run(
        [COMMAND, "check", file, "--no-run"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (limit, limit)),
    )


@pytest.mark.slow
def test_a_table_past_the_limit_is_refused_unread(copy):
    done = check_within(copy("table-200mb"), gigabytes=3)
    assert done.returncode == 2
    assert "11,000,000 rows hold more than the limit of 2,000,000 measured values" in done.stderr


@pytest.mark.long
def test_a_far_cell_does_not_widen_a_workbook(copy):
    file = copy("xlsx-far-column")
    assert check_within(file, gigabytes=1.5).returncode == 0
    assert measured(file) == {"observations.xlsx": list(range(2, 40_001, 2))}
