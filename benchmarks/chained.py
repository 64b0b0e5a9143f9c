"""Conditional calibration: the examples of Baldé et al. over many seeds, and `fuel-chain` beside `direct`.

python benchmarks/chained.py [first] [second] [compensation] [fuel]
"""

import re
import runpy
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

import calibrant
import calibrant_flows
from calibrant.examples import copy
from inline import run_inline

SEEDS, FEWER_SEEDS = 200, 30


def example(folder, number, seed):
    copy(f"conditional-{number}", folder)
    runpy.run_path(folder / "measure.py")["measure"](folder / "observations.csv", np.random.default_rng(seed))
    return folder


def run(folder, seed, points, posterior="cut"):
    """With few draws and few runs a point, which these linear simulators and θ(λ) have no use for."""
    text = (folder / "campaign.toml").read_text().partition("upstream_points")[0]
    text = re.sub(r"seed = \d+", f"seed = {seed}", text)
    keys = f'upstream_points = {points}\nruns_per_point = 4\nposterior = "{posterior}"\n[sampler]\ness = 100\n'
    (folder / "campaign.toml").write_text(text + keys)
    return run_inline(folder).summary()


def is_warned(summary):
    return "no-compensation" in [one["code"] for one in summary["warnings"]]


def of_first(root, seed, sizes=(10, 20, 80)):
    """For each size and posterior: the sd over the exact one, the 95% intervals' coverage, and the warning."""
    lam, found = np.random.default_rng(seed).uniform(1, 10, 30), {}
    for points in sizes:
        folder = example(root / f"{seed}-{points}", 1, seed)
        for posterior in ("pooled", "cut"):
            warned = is_warned(run(folder, seed, points, posterior))
            table = calibrant_flows.predict(folder, {"lam": lam})
            covered = (table["q2.5"] < 5 / lam) & (5 / lam < table["q97.5"])
            found[points, posterior] = np.median(table["sd"] * lam / 0.2), covered.mean(), warned
        shutil.rmtree(folder)
    return found


def first(root):
    rows = [of_first(root, seed) for seed in range(SEEDS)]
    for key in rows[0]:
        means = np.mean([row[key] for row in rows], axis=0)
        yield "m = {}, {}: sd ratio {:.2f}, coverage {:.2f}, warned {:.0%}".format(*key, *means)


def of_second(folder, seed, points, posterior):
    """Each parameter's mean square error, and the warning."""
    warned, lam = is_warned(run(folder, seed, points, posterior)), np.random.default_rng(seed).random(60)
    truth = np.column_stack(runpy.run_path(folder / "model.py")["restoring"](lam))
    means = calibrant_flows.predict(folder, {"lam": lam})["mean"].to_numpy().reshape(-1, 2)
    return *np.mean((means - truth) ** 2, axis=0), warned


def second(root):
    for points in (10, 20):
        folders = [example(root / f"{seed}-{points}", 2, seed) for seed in range(FEWER_SEEDS)]
        for posterior in ("pooled", "cut"):
            rows = np.array([of_second(folder, seed, points, posterior) for seed, folder in enumerate(folders)])
            errors, warned = np.median(rows[:, :2], axis=0).round(4), rows[:, 2].mean()
            yield f"m = {points}, {posterior}: median errors {errors}, warned {warned:.0%}"


def compensation(root):
    warned = [is_warned(run(example(root / str(seed), 3, seed), seed, 10)) for seed in range(FEWER_SEEDS)]
    yield f"example 3: warned {np.mean(warned):.0%}"


def fuel_chain(folder):
    copy("fuel-chain", folder)
    run_inline(folder)
    return run_inline(folder / "release.toml")


def by_direct(folder, number, upstream):
    """The gas release's posterior with the thermal parameters held at one of their draws."""
    text = (folder / "release.toml").read_text().partition("[method]")[0] + '[method]\nname = "direct"\n'
    for name, value in upstream.items():
        text = re.sub(rf"(?m)^{name} = .*", f"{name} = {{ value = {value} }}", text)
    (file := folder / f"direct-{number}.toml").write_text(text.replace("seed = 1", f"seed = {number}"))
    return run_inline(file)


def against_direct(root, count):
    """For each parameter, the errors in the mean (in sds) and in the sd: of the whole, and the worst at one draw."""
    ours, draws = fuel_chain(root).summary(), calibrant.open(root).posterior.to_dataframe()
    # Evenly through the upstream posterior, in the order of the temperature that the gas release feels.
    felt = 1000 / (4 * np.pi * draws["conductivity"]) + 1 / (2 * np.pi * 0.0041 * draws["gap"])
    chosen = draws.iloc[np.argsort(felt.to_numpy())[((np.arange(count) + 0.5) / count * len(draws)).astype(int)]]
    theirs = [by_direct(root, number, row).summary() for number, row in enumerate(chosen.to_dict("records"))]
    table, errors = calibrant_flows.predict(root / "release.toml", chosen.reset_index(drop=True)), {}
    for name in ("diffusion", "activation"):
        own, row = table[table["output"] == name], ours["parameters"][name]
        means, sds = (np.array([one["parameters"][name][key] for one in theirs]) for key in ("mean", "sd"))
        sd = np.sqrt(np.mean(sds**2) + means.var())
        at_each = np.max(np.abs(own["mean"] - means) / sds), np.max(np.abs(own["sd"] / sds - 1))
        errors[name] = abs(row["mean"] - means.mean()) / sd, abs(row["sd"] / sd - 1), *at_each
    return ours, errors, 3 * sum(one["evaluations"] for one in theirs)


def fuel(root, count=24):
    ours, errors, runs = against_direct(root, count)
    for name, own in errors.items():
        yield "{}: mean off by {:.2f} sd, sd by {:.0%}; at one draw by up to {:.2f} sd and {:.0%}".format(name, *own)
    yield f"{ours['runs']['done']} runs against {runs:,} at {count} upstream draws"


if __name__ == "__main__":
    for study in (fuel, second, compensation, first):
        if study.__name__ in sys.argv or not sys.argv[1:]:
            with tempfile.TemporaryDirectory() as scratch:
                for line in study(Path(scratch)):
                    print(f"{study.__name__}: {line}", flush=True)
