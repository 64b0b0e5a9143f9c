"""`answer` and `suggest` against exact answers, through the real command.

    python benchmarks/questions.py [exact] [reliability] [quadrature] [heated-bar] [--seeds N] [--only NAME]

`exact` takes each problem through `run`, `answer` and `suggest`. `reliability` needs `pip install openturns`, and
`heated-bar` CalculiX and the public data.
"""

import argparse
import json
import runpy
import shutil
import subprocess
import tempfile
import time
import tomllib
from pathlib import Path

import jinja2
import numpy as np
import pandas as pd
import tomli_w
import xarray as xr

from end_to_end import COMMAND
from misfit_public import BAR
from question_problems import PROBLEMS, normal

# From openturns/otbenchmark: the formula, which is below 0 on failure, the probability, and the runs allowed.
LIMIT_STATES = {
    "four-branch": (
        "min(3 + 0.1 * (u - v)**2 - (u + v) / 2**0.5, 3 + 0.1 * (u - v)**2 + (u + v) / 2**0.5, "
        "u - v + 7 / 2**0.5, v - u + 7 / 2**0.5)",
        2.2228e-3,
        150,
    ),
    "problem 25": ("max(u**2 - 8 * v + 16, -16 * u + v + 32)", 4.1486e-5, 400),
}
QUADRATURE = {0: 3.008, 0.2: 3.242, 0.5: 3.171, 1: 3.377}


def calibrant(*words):
    more = ["--no-tracking"] if words[0] == "run" else ["--json"]
    done = subprocess.run([COMMAND, *map(str, words), *more, "--workers", "1"], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return None if words[0] == "run" else json.loads(done.stdout)


def exact(name, seed, folder):
    problem = PROBLEMS[name]
    rng = np.random.default_rng([seed, list(PROBLEMS).index(name)])
    truth, measured = problem.measure(rng)
    problem.write(folder, measured, seed)
    draws = problem.posterior(truth, measured, 12_000, rng)
    calibrant("run", folder)

    answer = calibrant("answer", folder)["q"]
    values = problem.answer(draws, rng)
    inputs = len(problem.priors) + (not np.isscalar(problem.at["x"]))
    row = {
        "mean off, sds": abs(answer["mean"] - values.mean()) / values.std(),
        "sd ratio": answer["sd"] / values.std(),
        "runs an input": answer["runs"] / inputs,
        "warnings": " ".join(warning["code"] for warning in answer["warnings"]),
    }

    # Twelve experiments, each of three readings at a setting and times of its own.
    settings = np.linspace(*problem.candidates, 12)
    times = [np.sort(rng.choice(problem.times, 3, replace=False)) for _ in settings]
    pd.DataFrame({"x": np.repeat(settings, 3), "t": np.concatenate(times)}).to_csv(folder / "next.csv", index=False)
    ranking = pd.DataFrame(calibrant("suggest", folder, folder / "next.csv"))
    lessons = [problem.lesson(draws, x, t, np.random.default_rng(0)) for x, t in zip(settings, times, strict=True)]
    gains = np.array([gain for gain, _ in lessons])
    order = ranking["candidate"].astype(int).to_numpy() - 1
    ratios = ranking.filter(like="sd_").to_numpy() / np.array([sds for _, sds in lessons])[order]
    return row | {
        "first's share": gains[order[0]] / gains.max(),
        "worst gain off": np.abs(ranking["gain"] - gains[order]).max(),
        "first's worst sd": ratios[0, np.abs(np.log(ratios[0])).argmax()],
        "any worst sd": ratios.flat[np.abs(np.log(ratios)).argmax()],
    }


def write_scalar(folder, seed, code, keys, observations):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "model.py").write_text(code)
    pd.DataFrame(observations).to_csv(folder / "observations.csv", index=False)
    common = {"seed": seed, "simulator": {"python": "model.py:simulate"}, "observations": {"file": "observations.csv"}}
    (folder / "campaign.toml").write_text(tomli_w.dumps(common | {"method": {"name": "emulator"}} | keys))
    calibrant("run", folder)


def reliability(name, seed, folder):
    """A gain on the limit state is calibrated, which leaves the probability as it is."""
    formula, probability, budget = LIMIT_STATES[name]
    keys = {
        "parameters": {"gain": {"lower": 0.5, "upper": 1.5}},
        "controls": {"u": {}, "v": {}},
        "outputs": {"g": {"noise": 0.05}},
        "questions": {"q": {"value": "g", "at": {"u": normal(0, 1), "v": normal(0, 1)}, "below": 0}},
    }
    code = f"def simulate(gain, u, v):\n    return {{'g': gain * ({formula})}}\n"
    write_scalar(folder, seed, code, keys, {"u": [0], "v": [0], "g": [eval(formula, {"u": 0, "v": 0})]})
    answer = calibrant("answer", folder, "--budget", budget)["q"]
    low, high = answer["probability_interval"]
    return {
        "ratio": answer["probability"] / probability,
        "low": low / probability,
        "high": high / probability,
        "holds": low <= probability <= high,
        "runs": answer["runs"],
        "OpenTURNS kriging": by_openturns(formula, max(answer["runs"], 20), seed) / probability,
        "warnings": " ".join(warning["code"] for warning in answer["warnings"]),
    }


def by_openturns(formula, runs, seed):
    """Return its subset sampling through a Gaussian process, fitted to so many runs within 5 sds."""
    import openturns as ot

    ot.RandomGenerator.SetSeed(seed)
    design = ot.LHSExperiment(ot.JointDistribution([ot.Uniform(-5, 5)] * 2), runs).generate()
    values = ot.Sample([[eval(formula, {"u": u, "v": v})] for u, v in np.array(design)])
    fitter = ot.GaussianProcessFitter(
        design, values, ot.MaternModel([2.0, 2.0], 2.5), ot.ConstantBasisFactory(2).build()
    )
    fitter.run()
    regression = ot.GaussianProcessRegression(fitter.getResult())
    regression.run()
    output = ot.CompositeRandomVector(regression.getResult().getMetaModel(), ot.RandomVector(ot.Normal(2)))
    sampling = ot.SubsetSampling(ot.ThresholdEvent(output, ot.Less(), 0.0))
    sampling.setBlockSize(1000)
    sampling.setMaximumOuterSampling(40)
    sampling.run()
    return sampling.getResult().getProbabilityEstimate()


def quadrature(name, seed, folder):
    """Huan and Marzouk's example. Another output is measured, which says nothing, so the posterior is the prior."""
    keys = {
        "parameters": {"theta": {"lower": 0, "upper": 1}},
        "controls": {"d": {}},
        "outputs": {"z": {"noise": 1000}, "y": {}},
    }
    code = (
        "import math\ndef simulate(theta, d):\n"
        "    return {'z': theta, 'y': theta**3 * d**2 + theta * math.exp(-abs(0.2 - d))}\n"
    )
    write_scalar(folder, seed, code, keys, {"d": [0], "z": [0.5]})

    def suggest(settings):
        pd.DataFrame({"d": settings, "output": "y", "noise": 0.01}).to_csv(folder / "next.csv", index=False)
        return calibrant("suggest", folder, folder / "next.csv")

    row = {f"d = {one['d']:g}": one["gain"] - QUADRATURE[one["d"]] for one in suggest(list(QUADRATURE))}
    began = time.perf_counter()
    suggest(np.linspace(0, 1, 100))
    return dict(sorted(row.items())) | {"seconds for 100": time.perf_counter() - began}


def heated_bar(name, seed, folder):
    """Two peaks at 150 W, beyond the tests' 100 W, against the solver itself at 100 of the posterior's draws."""
    service = {"power": 150, "T_water": 40}
    peaks = ("peak_T", "peak_mises")
    if not folder.exists():
        shutil.copytree(BAR, folder, copy_function=shutil.copyfile)
        (folder / "solve.sh").chmod(0o755)
    keys = tomllib.loads((BAR / "campaign.toml").read_text()) | {"seed": seed}
    keys["outputs"] |= {peak: {} for peak in peaks}
    keys["questions"] = {peak: {"value": peak, "at": service} for peak in peaks}
    (folder / "campaign.toml").write_text(tomli_w.dumps(keys))
    calibrant("run", folder)
    answers = calibrant("answer", folder)

    posterior = xr.open_zarr(folder / "campaign.zarr", group="posterior", consolidated=False)
    draws = posterior[list(keys["parameters"])].to_dataframe().sample(100, random_state=seed)
    template = jinja2.Template(
        (BAR / "bar.inp.j2").read_text(),
        keep_trailing_newline=True,
        finalize=lambda value: f"{value:.10g}" if isinstance(value, float) else value,
    )
    read = runpy.run_path(str(BAR / "read.py"))["read"]
    solved = []
    for draw in draws.to_dict("records"):
        (folder / "bar.inp").write_text(template.render(draw | service, exp=np.exp))
        subprocess.run(["ccx", "bar"], cwd=folder, check=True, capture_output=True)
        solved.append(read(folder / "bar.dat"))

    row = {}
    for peak, values in pd.DataFrame(solved)[list(peaks)].items():
        row[f"{peak} off, sds"] = abs(answers[peak]["mean"] - values.mean()) / values.std()
        row[f"{peak} sd ratio"] = answers[peak]["sd"] / values.std()
        row[f"{peak} runs"] = answers[peak]["runs"]
    return row


def main():
    parts = {"exact": (exact, PROBLEMS), "reliability": (reliability, LIMIT_STATES), "quadrature": (quadrature, ["θ³"])}
    parts["heated-bar"] = (heated_bar, ["heated-bar"])
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--only", nargs="*")
    parser.add_argument("--keep", type=Path)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        for part in arguments.parts:
            function, names = parts[part]
            for seed in range(arguments.first_seed, arguments.first_seed + arguments.seeds):
                for name in [name for name in names if not arguments.only or name in arguments.only]:
                    row = function(name, seed, (arguments.keep or Path(temporary)) / f"{name}-{seed}")
                    cells = [
                        f"{key} {value:.3g}" if isinstance(value, float) else f"{key} {value}"
                        for key, value in row.items()
                    ]
                    print(f"{name}, seed {seed}: {'; '.join(cells)}", flush=True)


if __name__ == "__main__":
    main()
