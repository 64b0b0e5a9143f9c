"""Files of real instruments and solvers, each of which gives its right values or a refusal whose advice does."""

import shutil

import numpy as np
import pandas as pd
import pytest

import calibrant
from calibrant import InputError
from calibrant.simulators.external.reader import Reader
from calibrant.simulators.external.results import read_results
from calibrant.simulators.outputs import RunFailure
from helpers import assert_matches, codes, decay, edit, needs
from inline import run_inline
from readings import measured, one_run

K = 2.7304
VALUES = [2.1, 3.9, 6.1, 7.9]
OBSERVATIONS = "[observations]"


def with_key(file, key):
    edit(file, OBSERVATIONS, f"{OBSERVATIONS}\n{key}")
    return file


def values_of(file):
    (values,) = measured(file).values()
    return values


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("numbered-columns-lose-unit", [2100, 3900, 6100, 7900]),
        ("unit-after-comma", [20, 22, 24]),
        ("xlsx-percent-format", VALUES),
    ],
)
def test_measurements_come_in_the_stated_unit(copy, name, values):
    assert values_of(copy(name)) == pytest.approx(values)


@pytest.mark.parametrize(
    ("name", "complaint", "key", "values"),
    [
        ("lvm-unit-label", "in 'mm/s.2' here, but in 'm/s.2'", "convert = true", VALUES),
        (
            "missing-code-not-listed",
            r"missing = \[-7999, -99, 1e\+30\]",
            "missing = [-7999, -99, 1e30]",
            [2.1, 6.1, 7.9],
        ),
        ("notes-after-formatted-dates", r"skip_lines = \[6\]", 'skip_lines = ["6-9"]', [0.1, 1.9, 4.1]),
        ("compact-timestamps", '"%Y%m%d%H%M"', 'date_format = "%Y%m%d%H%M"', [0, 1.1, 1.9, 3.1]),
        ("compact-timestamps/gap.toml", '"%Y%m%d"', 'date_format = "%Y%m%d"', [0, 2.1, 5.9]),
    ],
)
def test_the_key_that_a_refusal_names_settles_it(copy, name, complaint, key, values):
    file = copy(name)
    with pytest.raises(InputError, match=complaint):
        calibrant.load(file)
    assert values_of(with_key(file, key)) == pytest.approx(values)


@pytest.mark.parametrize(
    ("name", "complaint"),
    [
        ("missing-code-not-in-summary", r"-9999 in 'y' looks like a code"),
        ("missing-code-not-listed/control.toml", r"line 3: -9999 in 't' looks like a code"),
        ("lvm-without-x", "column 't' is empty on every row"),
        ("xlsx-formula-cached-zero", "a formula that was never calculated"),
        ("repeated-heading-advice", r"columns = \{ t = 1 \}"),
        ("format-zeroes-fixed-value", "parameters.rho: the templates write 7.85e-09 as 0"),
        ("text-control-repeated", "would repeat the text '3'"),
    ],
)
def test_what_cannot_be_meant_is_refused(copy, name, complaint):
    with pytest.raises(InputError, match=complaint):
        calibrant.load(copy(name))


def test_a_value_like_a_code_can_be_declared_a_value(copy):
    assert -7999 in values_of(with_key(copy("missing-code-not-listed"), "missing = []"))


def test_a_repeated_heading_is_chosen_by_its_number(copy):
    file = copy("repeated-heading-advice")
    edit(file, 't = "Zeit"', "t = 1")
    assert values_of(file) == VALUES[:3]


def test_a_column_of_zones_puts_the_hours_in_order(copy):
    (experiment,) = calibrant.load(copy("zone-column-ignored")).data.experiments
    assert 24 * experiment.coordinates == pytest.approx(np.arange(7) / 2)


@pytest.mark.parametrize(
    ("name", "column", "values"),
    [
        ("pattern-drops-unit", "y", K / 1000),
        ("pattern-drops-unit/joined.toml", "y", K / 1000),
        ("netcdf-degrees-c", "y", 273.15 + K * np.arange(5)),
        ("energyplus-dates/days.toml", "t", np.arange(1, 25) / 24),
        ("energyplus-dates/full.toml", "t", np.arange(1, 25) / 24),
        ("swmm-report-series", "y", K * np.arange(1, 5)),
    ],
)
def test_results_are_read_as_they_were_meant(copy, name, column, values):
    assert one_run(copy(name))[column] == pytest.approx(values, rel=1e-6)


def test_hertz_are_no_radians_a_second(copy):
    needs(shutil.which("ngspice"), "ngspice")
    assert one_run(copy("hertz-against-rad-per-s"))["w"][[0, -1]] == pytest.approx([2 * np.pi, 2e4 * np.pi])


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("hdf5-own-fill-value", "'y' holds NaN"),
        ("netcdf-packed-unwritten", "'y' holds NaN"),
        ("vtk-invalid-points", "holds NaN"),
        ("openfoam-probe-not-found", r"-1e\+300, which looks like a code"),
        ("lammps-other-columns", "the columns change here"),
        ("energyplus-dates", "`date_format`.*without a year"),
        ("swmm-report-series/blocks.toml", "`after` and `before`"),
        ("spice-milli/advised.toml", "may be milli"),
        ("stale-result-read-by-function", "case/out.txt: the run did not write this file"),
    ],
)
def test_a_run_without_a_sure_value_fails(copy, name, reason):
    with pytest.raises(RunFailure, match=reason):
        one_run(copy(name))


def test_what_those_runs_do_give_is_still_read(copy):
    probes = copy("openfoam-probe-not-found")
    edit(probes, "y = 3", "y = 2")
    assert one_run(probes)["y"][-1] == pytest.approx(4 * K, rel=1e-5)
    assert one_run(copy("stale-result-read-by-function"), k=2.1)["y"] == pytest.approx(6.3)


@pytest.mark.parametrize("name", ["campaign", "labelled", "seconds"])
def test_an_m_after_a_number_is_asked_about(copy, name):
    file = copy(f"spice-milli/{name}.toml")
    with pytest.raises(RunFailure, match=r'units = \{ y = "milli" \}'):
        one_run(file)
    file.write_text(file.read_text().replace('results = "result.txt"', 'results = { file = "result.txt" }'))
    edit(file, 'file = "result.txt"', 'file = "result.txt", units = { y = "milli" }')
    assert one_run(file)["y"] == pytest.approx(K / 1000)


def test_plain_days_need_an_origin(copy):
    file = copy("default-origin-shifts-curve")
    with pytest.raises(calibrant.CampaignError, match="Say which date its 0 is, like origin"):
        run_inline(file)
    found = run_inline(with_key(file, "origin = 2024-03-01")).summary()["parameters"]["a"]
    assert found["mean"] == pytest.approx(10, abs=3 * found["sd"])


def test_runs_that_return_a_code_fail(copy):
    summary = run_inline(copy("dry-cell-code")).summary()
    assert_matches(summary, {"k": (1.989, 0.014)})
    assert summary["runs"]["failed"] and codes(summary) == ["failed-runs"]


def test_coarse_steps_are_not_joined_by_straight_lines(copy):
    summary = run_inline(copy("coarse-output-interpolated")).summary()
    assert_matches(summary, {"k": (0.499, 0.013)}, mean_within=0.5)


def test_steps_that_are_too_coarse_even_so_are_counted_and_warned_of(copy):
    file = copy("coarse-output-interpolated")
    edit(file, "noise = 0.2", "noise = 0.02")
    edit(file.with_name("model.py"), "11.0, 2.0", "13.0, 4.0")
    t = np.arange(1, 10)
    pd.DataFrame({"t": t, "y": 10 * np.exp(-0.5 * t)}).to_csv(file.with_name("observations.csv"), index=False)
    summary = run_inline(file).summary()
    k = summary["parameters"]["k"]
    exact_sd = 0.02 / np.linalg.norm(10 * t * np.exp(-0.5 * t))
    assert abs(k["mean"] - 0.5) < 2 * k["sd"]
    assert 2 * exact_sd < k["sd"] < 0.02
    (warning,) = [each for each in summary["warnings"] if each["code"] == "emulator-error"]
    assert "steps of 't' are too coarse" in warning["message"]


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("s,kW\nt,y\n0,1.5\n1,2.5\n", '{ y = "y" }'),
        ("t,Heat [kW](Hourly)\n0,1.5\n1,2.5\n", '{ y = "Heat [kW](Hourly)" }'),
        ("Vertical Units,kW,0,1.5\nHorizontal Units,s,1,2.5\n", "{ t = 3, y = 4 }"),
        ("Sig1 Time (s)\nSig2 Heat (kW)\nStartOfData\n0,1.5\n1,2.5\n", "{ t = 1, y = 2 }"),
    ],
)
def test_a_unit_above_or_beside_the_values_is_found(tmp_path, text, columns):
    file = decay(tmp_path) / "campaign.toml"
    (tmp_path / "observations.csv").write_text(text)
    edit(file, "noise = 0.05", 'noise = 0.05\nunit = "W"')
    with pytest.raises(InputError, match="in 'kW' here, but in 'W'"):
        calibrant.load(with_key(file, f"columns = {columns}"))
    assert values_of(with_key(file, "convert = true")) == pytest.approx([1500, 2500])


def test_a_code_with_decimals_is_asked_about(tmp_path):
    file = decay(tmp_path) / "campaign.toml"
    (tmp_path / "observations.csv").write_text("t,y\n0,315.7\n1,-99.99\n2,317.5\n")
    with pytest.raises(InputError, match=r"missing = \[-99.99\]"):
        calibrant.load(file)


def test_numbered_columns_do_not_choose_between_two_tables(tmp_path):
    (tmp_path / "out").write_text("MODES\n1 5 6\n2 7 8\n3 9 9\nFACTORS\n1 0 1 2\n2 0 3 4\n3 0 5 6\n")

    def read(before):
        reader = Reader("out", None, {"t": 1, "y": 3}, {}, None, None, before, None)
        return read_results([reader], tmp_path, {"y": "curve"}, "t", np.array([1.0, 2, 3]), None, {})["y"]

    with pytest.raises(RunFailure, match="tables begin on lines 2 and 6"):
        read(None)
    assert read("FACTORS").tolist() == [6, 8, 9]


@pytest.mark.parametrize("form", ["long", "wide"])
def test_a_table_of_runs_in_plain_days_needs_an_origin(tmp_path, form):
    (tmp_path / "observations.csv").write_text("t,y\n2024-03-05,8\n2024-03-07,12\n")
    runs = pd.DataFrame([{"a": a, "t": t, "y": a * t} for a in np.linspace(1, 5, 9) for t in (0, 4, 8)])
    if form == "wide":
        runs = runs.pivot_table("y", "a", "t").add_prefix("y_").reset_index()
    runs.to_csv(tmp_path / "runs.csv", index=False)
    file = tmp_path / "campaign.toml"
    file.write_text(
        '[simulator]\ntable = "runs.csv"\n[parameters]\na = { lower = 1, upper = 5 }\n[outputs.y]\nnoise = 0.1\n'
        '[observations]\nfile = "observations.csv"\ncoordinate = "t"\n[method]\nname = "emulator"\n'
    )
    with pytest.raises(InputError, match="Say which date its 0 is"):
        run_inline(file)
    found = run_inline(with_key(file, "origin = 2024-03-01")).summary()["parameters"]["a"]
    assert found["mean"] == pytest.approx(2, abs=0.01)
