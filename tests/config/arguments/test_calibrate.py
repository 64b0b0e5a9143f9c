"""`calibrate`, with closures and data frames."""

import io
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import calibrant
import calibrant_flows
from calibrant.config.arguments.campaign import campaign_of_call
from helpers import TIMES, decay, decay_exact, fixed

PRIORS = {"a": {"lower": 1, "upper": 3}, "b": {"lower": 0.2, "upper": 1.2}}
SMALL = {"initial": 12, "budget": 12}


@pytest.fixture(autouse=True)
def frame(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return pd.read_csv(decay(tmp_path / "file", fixed(12)) / "observations.csv")


def model(scale=1.0):
    def simulate(a, b, t):
        with Path("calls.log").open("a") as log:
            log.write("call\n")
        return scale * a * np.exp(-b * t)

    return simulate


def count_calls():
    return len(Path("calls.log").read_text().split())


def calibrate(simulate, frame, **keywords):
    usual = {"parameters": PRIORS, "observations": frame, "coordinate": "t", "outputs": {"y": {"noise": 0.05}}}
    usual |= {"method": SMALL, "store": "out/study.zarr", "seed": 3, "workers": 1, "tracking": False, "quiet": True}
    return calibrant_flows.calibrate(simulate, **usual | keywords)


@pytest.mark.long
def test_it_is_the_campaign_of_the_file_and_every_command_works_on_it(frame, shell):
    result = calibrate(model(), frame)
    assert result.posterior.equals(calibrant_flows.run("file", workers=1, tracking=False, quiet=True).posterior)
    assert isinstance(result, calibrant.Result)

    assert shell.json("summary", "out/study.zarr") == result.summary()
    assert shell.json("status", "out/study.zarr")["status"] == "complete"
    shell("report", "out/study.zarr")
    shell("resume", "out/study.zarr", "--no-tracking")
    shell("synthesize", "out/study.zarr", "--name", "made-up")
    assert calibrant.load("out/made-up.toml").name == "made-up"
    assert count_calls() == 13

    predicted = result.predict(pd.DataFrame({"t": [0.0]}))
    assert predicted["mean"][0] == pytest.approx(result.summary()["parameters"]["a"]["mean"], abs=0.02)
    assert {"posterior", "pairs", "traces", "fit", "residuals", "runs", "emulator"} <= set(result.charts)
    for name in result.charts:
        figure = result.plot(name)
        assert isinstance(figure, Figure)
        assert figure.axes
        figure.savefig(io.BytesIO())
    with pytest.raises(calibrant.InputError, match="Did you mean 'residuals'"):
        result.plot("residual")
    assert "<td>a</td>" in result._repr_html_()
    for warning in result.summary()["warnings"]:
        assert warning["code"] in str(result)

    shutil.rmtree("out/study.inputs")
    assert calibrant.open("out/study.zarr").summary()["parameters"] == result.summary()["parameters"]


@pytest.mark.long
def test_a_second_call_resumes_and_a_changed_closure_is_never_served_the_old_runs(frame):
    first_result = calibrate(model(), frame)
    first = first_result.summary()
    assert calibrate(model(), frame).summary() == first
    files = sorted(Path("out").rglob("*.callable"))

    with pytest.raises(calibrant.InputError, match=r"(?s)the value of `scale` differs.*fresh=True"):
        calibrate(model(1.1), frame)
    with pytest.raises(calibrant.InputError, match="the value of `scale` differs"):
        calibrate(model(1.1), frame, version="2")
    assert calibrant.open("out/study.zarr").summary() == first
    assert sorted(Path("out").rglob("*.callable")) == files
    assert count_calls() == 12

    calibrate(model(), frame, version="1")
    calibrate(model(1), frame, version="1")
    with pytest.raises(calibrant.InputError, match="its version is 2, not 1"):
        calibrate(model(1), frame, version="2")
    assert count_calls() == 12

    second = calibrate(model(1.1), frame, fresh=True).summary()
    assert second["parameters"]["a"]["mean"] == pytest.approx(first["parameters"]["a"]["mean"] / 1.1, rel=0.02)
    assert len(list(Path("out").rglob("*.callable"))) == 1
    with pytest.raises(calibrant.InputError, match="a later call with other arguments has replaced this result"):
        first_result.plot()
    assert first_result.summary() == first
    assert float(first_result.posterior["a"].mean()) == pytest.approx(first["parameters"]["a"]["mean"])


@pytest.mark.slow
def test_a_callable_that_cannot_be_told_runs_once_and_then_needs_a_version(frame):
    def simulate(a, b, t):
        return {"y": eval("a * 2.718281828 ** (-b * t)")}

    result = calibrate(simulate, frame)
    assert calibrant_flows.sensitivity(result, workers=1, quiet=True)["outputs"]
    with pytest.raises(calibrant.InputError, match=r"`simulate` calls `eval`.*version="):
        calibrate(simulate, frame)
    assert calibrate(simulate, frame, version="1").summary()["parameters"] == result.summary()["parameters"]


@pytest.mark.slow
def test_direct_with_a_prior_that_only_scipy_has_agrees_with_quadrature(frame):
    prior = stats.weibull_min(8, scale=0.6)
    result = calibrate(lambda a, b, t: a * np.exp(-b * t), frame, parameters=PRIORS | {"b": prior}, method="direct")

    a, b = np.meshgrid(np.linspace(1, 3, 401), np.linspace(0.2, 1.2, 401))
    residuals = (a[..., None] * np.exp(-b[..., None] * TIMES) - frame.y.to_numpy()) / 0.05
    weights = np.exp(-0.5 * (residuals**2).sum(axis=-1)) * prior.pdf(b)
    mean = np.average(b, weights=weights)
    sd = np.average((b - mean) ** 2, weights=weights) ** 0.5
    found = result.summary()["parameters"]["b"]
    assert found["mean"] == pytest.approx(mean, abs=0.15 * sd)
    assert found["sd"] == pytest.approx(sd, rel=0.1)
    assert len(result.predict({"t": [5.0, 6.0]}, draws=20)) == 2


@pytest.mark.slow
def test_a_cheap_model_and_a_table_of_runs_may_be_given_as_they_are(frame):
    rng = np.random.default_rng(0)
    runs = pd.DataFrame(rng.uniform([1, 0.2], [3, 1.2], (12, 2)), columns=["a", "b"]).merge(frame[["t"]], how="cross")
    runs["y"] = runs.a * np.exp(-runs.b * runs.t)
    method = {"mean": lambda a, b, t: 0.99 * a * np.exp(-b * t)}
    summary = calibrate(None, frame, table=runs, method=method, sampler={"ess": 200}).summary()
    exact, _ = decay_exact(Path("file"))
    assert summary["imported"] == 12
    assert summary["parameters"]["b"]["mean"] == pytest.approx(exact["b"][0], abs=0.3 * exact["b"][1])


def campaign_of(frame, **keywords):
    """The campaign that some arguments give, without a run."""
    result = calibrate(None, frame, manual=True, **keywords)
    assert result.status == "waiting"
    return calibrant.load(result)


def test_frames_arrays_and_the_keys_of_sections_are_taken(frame):
    rng = np.random.default_rng(0)
    draws = pd.DataFrame(rng.normal([2, 0.7], 0.1, (300, 2)), columns=["a", "b"])
    dated = pd.DataFrame({"y": frame.y.to_numpy(), "day": pd.date_range("2024-02-27", periods=9)}).set_index("day")
    labelled = pd.concat([dated.assign(rig=label) for label in ("#1", "total", "two\nlines, quoted")])
    labelled.iloc[3, 0] = np.nan
    campaign = campaign_of(
        labelled,
        parameters={
            "a": {"samples": draws},
            "b": {"samples": draws},
            "c": {"prior": stats.norm(), "lower": np.int8(0)},
        },
        coordinate="day",
        controls=["rig"],
        outputs={"y": {"noise": {"covariance": 0.01 * np.eye(27)}}},
        method={"budget": np.int64(60)},
        timeout=pd.Timedelta("2min"),
        constraints=("a > b",),
    )
    ((_, measured),) = campaign.data.measured
    assert sorted(measured.values) == sorted(labelled.y.dropna())
    assert {entry.controls["rig"] for entry in campaign.data.experiments} == {"#1", "total", "two lines, quoted"}
    assert campaign.frame.origin == "2024-02-27"
    assert campaign.earlier[0].density.names == ("a", "b")
    assert campaign.simulator.timeout == 120


def test_the_file_that_a_call_leaves_is_the_same_campaign(frame):
    """Though TOML puts tables after plain values, and a file's no-break spaces are read as spaces."""
    discrepancy = {"scale": 0.1, "length": {"load": {"lower": 1, "upper": 2}, "t": 1}}
    arguments = {
        "parameters": PRIORS,
        "observations": pd.concat([frame.assign(load=load) for load in (1, 2)]).rename(columns={"y": "a\u00a0b"}),
        "coordinate": "t",
        "controls": ["load"],
        "outputs": {"a\u00a0b": {"noise": 0.05, "discrepancy": discrepancy}},
        "method": "emulator",
    }
    with campaign_of_call(model(), None, arguments, "study.zarr") as (called, save):
        save()
    loaded = calibrant.load("study.toml")
    assert loaded._keys.model_dump_json() == called._keys.model_dump_json()
    assert loaded.digest == called.digest


@pytest.mark.slow
def test_runs_made_by_hand_need_no_file_either(frame):
    result = calibrate(None, frame.assign(u=np.nan).reindex(range(10)), manual=True)
    runs = calibrant_flows.ask(result, quiet=True).merge(frame[["t"]], how="cross")
    calibrant_flows.tell(result, runs.assign(y=runs.a * np.exp(-runs.b * runs.t)), quiet=True)
    assert calibrant_flows.ask(result, quiet=True, workers=1).empty
    exact, _ = decay_exact(Path("file"))
    assert result.summary()["parameters"]["a"]["mean"] == pytest.approx(exact["a"][0], abs=2 * exact["a"][1])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"parameters": PRIORS | {"a": {"lower": 3, "upper": 1}}}, r'^parameters\["a"\]: lower \(3\) must be below'),
        ({"parameters": PRIORS | {"a": (1, 3)}}, r'^parameters\["a"\]: .* dict, like \{"lower": 0, "upper": 1\}'),
        ({"parameters": PRIORS | {"a": stats.poisson(2)}}, r'^parameters\["a"\]: a prior must be continuous'),
        ({"parameters": {"a": PRIORS["a"], "B": PRIORS["b"]}}, r"^simulate: simulate\(\) has no argument 'B'"),
        ({"outputs": {"y": {"nois": 1}}}, r'^outputs\["y"\]\["nois"\]: unknown key. Did you mean .noise'),
        ({"outputs": {"z": {"noise": 1}}}, r"^observations: .*'z'"),
        ({"coordinate": "time"}, r"^observations: .*'time'"),
        ({"method": "emulater"}, r'^method\["name"\]: .*Did you mean .emulator'),
        ({"budget": 60}, r'^budget: .*method=\{"budget"'),
        ({"timeot": 60}, r"^timeot: .*Did you mean 'timeout'"),
        ({"timeout": "soon"}, r"^timeout: "),
        ({"workers": 0}, r"^`workers` must be 1 or more"),
        ({"workers": 1.0}, r"^`workers` must be a whole number"),
        ({"workers": None, "cluster": {"queue": "debug"}}, r"^`cluster` must be the path of a profile"),
        ({"quite": True}, r"^quite: .*Did you mean 'quiet'"),
        ({"parameters": PRIORS | {"a": stats.norm("2", 1)}}, r'^parameters\["a"\]: .* must be numbers'),
        ({"parameters": PRIORS | {"a": {"samples": [[1], [2, 3]]}}}, r'^parameters\["a"\]\["samples"\]: give a vector'),
        ({"store": "file/model.py/study.zarr"}, r"^store: .*model.py is a file"),
        ({"store": "file/campaign.zarr"}, r"^store: this name belongs to the campaign file"),
        ({"observations": pd.DataFrame({"t": [0, 1], "y": [1, "x"]}, index=[7, 8])}, r"^observations, row 8: 'x'"),
        ({"observations": {"t": [0, 1], "y": [1, "x = true --fresh"]}}, r"^observations, row 1: 'x = true --fresh'"),
        ({"observations": {"t": [0, 1], "y raw": [1, 2]}}, r'give columns=\{"y": "y raw"\} as an argument'),
        ({"coordinate": None, "outputs": {"y": {"noise": 1, "scalar": False}}}, "`coordinate` as an argument"),
        ({"outputs": {"y": {"noise": {"distribution": "binomial"}}}}, r'or \{"column": "n"\}'),
        ({"outputs": {"y": {"noise": {"covariance": np.eye(2)}}}}, r'^outputs\["y"\]\["noise"\]\["covariance"\]: the'),
        ({"keep_runs": True, "fresh": True}, "^keep_runs=True and fresh=True are opposite"),
        ({"observations": pd.DataFrame()}, r"^observations: the table is empty"),
        ({"observations": None}, r"^observations: "),
        ({"observations": {"t": [0, 1], "y": [1, 2], "on": [True, False]}, "controls": ["on"]}, "True and False"),
    ],
)
def test_an_error_names_the_argument_and_leaves_nothing_behind(frame, keywords, message):
    with pytest.raises(calibrant.InputError, match=message):
        calibrate(model(), frame, **keywords)
    assert not list(Path().glob("out/*"))


ON_A_CLUSTER = """
import os, numpy as np, pandas as pd, calibrant_flows

class Table:
    def __init__(self): self.values = np.ones(10_000_000)
    def __setstate__(self, state):
        self.__dict__ = state
        with open("loads.log", "a") as log: log.write(f"{os.environ.get('SLURM_JOB_ID')}-{os.getppid()}\\n")

def make(table):
    return lambda a, b, t: table.values[-1] * a * np.exp(-b * t)

result = calibrant_flows.calibrate(
    make(Table()), parameters={"a": {"lower": 1, "upper": 3}, "b": {"lower": 0.2, "upper": 1.2}},
    observations=pd.read_csv("file/observations.csv"), coordinate="t", outputs={"y": {"noise": 0.05}},
    method={"initial": 16, "batch": 4, "budget": 24}, cluster="slurm.toml", tracking=False,
)
print(result.status, result.summary()["runs"]["done"])
"""


@pytest.mark.slow
def test_a_closure_over_a_large_array_reaches_each_slurm_worker_once(slurm, tmp_path):
    (tmp_path / "slurm.toml").write_text('scheduler = "slurm"\ncores = 1\njobs = 2\nmemory = "1GB"\nwalltime = "20min"')
    status, runs = slurm.call(sys.executable, "-c", ON_A_CLUSTER, cwd=tmp_path).stdout.split()
    assert status == "complete"
    assert int(runs) >= 16
    in_jobs = [load for load in (tmp_path / "loads.log").read_text().split() if not load.startswith("None")]
    assert 1 <= len(in_jobs) == len(set(in_jobs)) <= 2
