"""FMUs, built from the source of the example `oven`, against an independent solution of its equation."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import calibrant
from calibrant.examples import copy
from calibrant.simulators import jobs
from calibrant.simulators.outputs import RunFailure
from calibrant.simulators.process import SimulatorProcess
from helpers import edit

INPUTS = {"capacity": 900.0, "conductance": 2.5, "ambient": 21.0}


@pytest.fixture
def oven(tmp_path):
    copy("oven", tmp_path / "oven")
    return tmp_path / "oven"


def rebuild(folder, file, old, new):
    edit(folder / file, old, new)
    subprocess.run([sys.executable, "generate.py"], cwd=folder, check=True)


def runs(folder, wanted, *changes):
    process = SimulatorProcess(calibrant.load(folder).simulator)
    try:
        return [next(iter(process.map(jobs.run, [(INPUTS | change, np.array(wanted), None)]))) for change in changes]
    finally:
        process.close()


def exact(folder, times, gain=1):
    measured, power, _ = pd.read_csv(folder / "observations.csv").to_numpy().T

    def slope(time, temperature):
        return (gain * np.interp(time, measured, power) - 2.5 * (temperature - 21)) / 900

    return integrate.solve_ivp(slope, (0, 1800), [21], t_eval=times, rtol=1e-8, max_step=20).y[0]


@pytest.mark.long
def test_the_example_recovers_its_truth(oven, shell):
    shell("run", oven, "--no-tracking", "--workers", 1)
    summary = shell.json("summary", oven)
    assert not summary["warnings"]
    for name in ("capacity", "conductance"):
        found = summary["parameters"][name]
        assert abs(found["mean"] - INPUTS[name]) < 3 * found["sd"] < 0.03 * INPUTS[name]
    shell("synthesize", oven, "--name", "made-up", "--workers", 1)
    assert calibrant.load(oven / "made-up.toml").simulator.identity == calibrant.load(oven).simulator.identity


@pytest.mark.slow
def test_it_is_calibrated_and_asked_a_question_on_slurm(oven, slurm, slurm_folder):
    question = '[questions.peak]\nvalue = "max(temperature)"\nat.ambient = 41\n'
    edit(oven / "campaign.toml", 'ambient = { value = 21, unit = "degC" }', "[controls]\nambient = {}")
    edit(oven / "campaign.toml", "[method]", f"{question}[method]")
    expected = exact(oven, np.arange(0, 1801, 60)).max() + 20
    pd.read_csv(oven / "observations.csv").assign(ambient=21).to_csv(oven / "observations.csv", index=False)
    cluster = ("--cluster", slurm_folder / "slurm.toml")
    slurm("run", oven, *cluster, "--no-tracking")
    peak = slurm.json("answer", oven, *cluster)["peak"]
    assert peak["mean"] == pytest.approx(expected, abs=3 * peak["sd"])
    assert peak["sd"] < 0.3 and peak["runs"] > 0


def test_each_case_is_driven_by_its_own_series_in_any_unit_of_time(oven):
    times = np.array([0, 100.3, 777.7, 1800])
    expected = [exact(oven, times, gain) for gain in (1, 2)]
    first = pd.read_csv(oven / "observations.csv").rename(columns={"time (s)": "time (min)"})
    first["time (min)"] /= 60
    second = first.assign(**{"power (W)": 2 * first["power (W)"]})
    pd.concat([first.assign(test="A"), second.assign(test="B")]).to_csv(oven / "observations.csv", index=False)

    edit(oven / "campaign.toml", 'coordinate = "time"', 'coordinate = "time"\nexperiment = "test"')
    with pytest.raises(calibrant.InputError, match=r"line 33: .* another series of 'power'.* `text = true`"):
        calibrant.load(oven)
    edit(oven / "campaign.toml", "[observations]", "[controls]\ntest = { text = true }\n[observations]")
    for run, curve in zip(runs(oven, times / 60, {"test": "A"}, {"test": "B"}), expected, strict=True):
        assert run["temperature"] == pytest.approx(curve, abs=0.05)
    assert "do not reach" in str(runs(oven, [31.0], {"test": "A"})[0])


def test_a_measured_state_takes_its_start_value_under_another_name(oven):
    edit(oven / "oven.c", "oven[TEMPERATURE] = oven[AMBIENT];", "")
    edit(oven / "modelDescription.xml", 'causality="output"', 'causality="output" initial="exact"')
    rebuild(oven, "modelDescription.xml", '<Real unit="degC"/>', '<Real unit="degC" start="0"/>')
    edit(oven / "campaign.toml", "[observations]", '"temperature.start" = { lower = 0, upper = 90 }\n[observations]')
    (run,) = runs(oven, [0.0, 60.0], {"temperature.start": 50.0})
    assert run["temperature"] == pytest.approx([50, 21 + 29 * np.exp(-60 * 2.5 / 900)])


def test_another_series_is_another_simulator(oven):
    before = calibrant.load(oven).simulator.identity
    edit(oven / "observations.csv", "\n120,400,", "\n120,300,")
    assert calibrant.load(oven).simulator.identity != before


def test_a_crash_a_hang_an_error_and_a_discarded_step_each_fail_one_run(oven):
    faults = "if (oven[0] == 1) abort(); while (oven[0] == 2); if (oven[0] < 5) return 6 - oven[0];\ndouble steady ="
    edit(oven / "oven.c", "REFUSED(GetBooleanStatus)", "int fmi2GetBooleanStatus() { return OK; }")
    rebuild(oven, "oven.c", "double steady =", faults)
    edit(oven / "campaign.toml", '"oven.fmu"', '"oven.fmu"\ntimeout = 4')
    *failures, good = runs(oven, [600.0], *({"capacity": capacity} for capacity in (1.0, 2.0, 3.0, 4.0, 900.0)))
    for failure, said in zip(
        failures, ("SIGABRT", "timeout", "fmi2DoStep failed", "stopped at the time 0"), strict=True
    ):
        assert isinstance(failure, RunFailure) and said in str(failure)
    assert good["temperature"] == pytest.approx(exact(oven, [600]), abs=0.05)


@pytest.mark.parametrize(
    ("file", "old", "new", "said"),
    [
        ("campaign.toml", "capacity =", "capacty =", "line 5: .* no such scalar variable. Did you mean 'capacity'"),
        ("campaign.toml", '"J/K"', '"kJ/K"', "in 'J/K' in the FMU, but in 'kJ/K'"),
        ("campaign.toml", "oven.fmu", "oven.c", "cannot be read as an FMU"),
        ("observations.csv", "(degC)", "(K)", "in 'degC' in the FMU, but in 'K'"),
        ("observations.csv", "(W)", "(kW)", "in 'kW' here, but in 'W' in the FMU"),
        ("observations.csv", "power", "heat", "its input 'power' gets no value"),
        ("modelDescription.xml", '<Real start="2" unit="W/K"/>', '<Integer start="2"/>', "`integer = true`"),
        ("generate.py", "linux64", "win64", "no binary for linux64"),
    ],
)
def test_what_does_not_suit_the_fmu_is_refused(oven, file, old, new, said):
    rebuild(oven, file, old, new)
    with pytest.raises(calibrant.InputError, match=said):
        calibrant.load(oven)
