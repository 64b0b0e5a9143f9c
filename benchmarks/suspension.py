"""The likelihood surrogate on the example `suspension`.

python benchmarks/suspension.py [seeds] [direct] [projection] [scale]
"""

import contextlib
import importlib
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from scipy import special, stats

import calibrant
from calibrant.examples import copy
from calibrant.model.data.measurements import indices_by_experiment
from calibrant.model.errors import identification
from calibrant.store.attempts import last_attempt
from calibrant.store.layout import Layout
from inline import run_inline, session_for
from kills import COMMAND

SEEDS = 20


def generator_of(folder):
    sys.path.insert(0, str(folder))
    try:
        for name in ("model", "generate"):
            sys.modules.pop(name, None)
        return importlib.import_module("generate")
    finally:
        sys.path.pop(0)


def measure_anew(folder, seed, stretches=20):
    """New true parameters and new errors, in the reference too, on the same track. Returns the truth."""
    generate, rng, track = generator_of(folder), np.random.default_rng(seed), np.random.default_rng(0)
    truth = dict(zip(generate.NOMINAL, rng.uniform(0.5, 1.5, 7).tolist(), strict=True))
    with contextlib.chdir(folder):
        generate.measure("observations.csv", generate.stretches(stretches, track), truth, rng)
        generate.measure("reference.csv", generate.stretches(80, track, first=500), generate.NOMINAL, rng)
    return np.array(list(truth.values()))


def example(folder, method):
    copy("suspension", folder)
    text = (folder / "campaign.toml").read_text()
    (folder / "campaign.toml").write_text(text.replace('name = "likelihood-surrogate"\nbudget = 500', method))
    return folder


def draws_of(result):
    return np.column_stack([draws.values.ravel() for draws in result.posterior.values()])


def exact(folder, draws, seed, count=1500):
    """The mean and sd under `direct`'s likelihood, by importance sampling; and the weights' effective size."""
    with session_for(folder) as session:
        likelihood = session.identify_errors().model.log_likelihood
        mean, spread = draws.mean(axis=0), np.cov(draws.T)
        for _ in range(4):
            proposal = stats.multivariate_t(mean, 1.3 * spread, df=8, seed=seed)
            values = proposal.rvs(count)
            values = values[(np.abs(values - 1) < 0.5).all(axis=1)]
            weights = special.softmax(likelihood(values) - proposal.logpdf(values))
            mean, size = weights @ values, 1 / np.sum(weights**2)
            spread = (spread * (size < 50) + np.cov(values.T, aweights=weights, ddof=0)) / (1 + (size < 50))
            if size > 200:
                break
    return mean, np.sqrt(spread.diagonal()), size


def holds(draws, truth):
    low, high = np.percentile(draws, [1, 99], axis=0)
    return (low < truth) & (truth < high)


def seeds(root):
    # One fixed design serves all the seeds, since only the measurements differ.
    fixed, rows = example(root / "fixed", 'name = "likelihood-surrogate"\ninitial = 500\nbudget = 500'), []
    for seed in range(SEEDS):
        truth = measure_anew(folder := example(root / str(seed), 'name = "likelihood-surrogate"\nbudget = 500'), seed)
        summary, draws = (result := run_inline(folder)).summary(), draws_of(result)
        mean, sd, size = exact(folder, draws, seed)
        measure_anew(fixed, seed)
        plain = (result := run_inline(fixed)).summary()
        widths = [list(plain["emulator"][key].values()) for key in ("sd_of_trajectories", "sd_of_mean")]
        ratio, off = draws.std(axis=0) / sd, np.abs(draws.mean(axis=0) - mean) / sd
        row = {
            "98% intervals hold the truth": holds(draws, truth).mean(),
            "matches": off.max() < 0.5 and ratio.min() > 0.7 and ratio.max() < 1.5,
            "worst mean, in sds": off.max(),
            "sets": summary["emulator"]["sets"],
            "warns emulator-error": "emulator-error" in str(summary["warnings"]),
            "reference's effective size": size,
            "fixed: 98% intervals hold the truth": holds(draws_of(result), truth).mean(),
            "fixed: trajectories' sd over mean's": np.exp(np.mean(np.log(np.divide(*widths)))),
            "fixed: warns emulator-error": "emulator-error" in str(plain["warnings"]),
        }
        print(seed, *(f"{value:.3g}" for value in row.values()), flush=True)
        rows.append(list(row.values()))
        shutil.rmtree(folder)
    return "; ".join(f"{name} {value:.3g}" for name, value in zip(row, np.mean(rows, axis=0), strict=True))


def direct(root):
    """That the importance sampler's answer is `direct`'s."""
    measure_anew(folder := example(root, 'name = "direct"'), 0)
    mean, sd, _ = exact(folder, draws := draws_of(run_inline(folder)), 0, 4000)
    off, ratio = np.abs(draws.mean(axis=0) - mean) / sd, draws.std(axis=0) / sd
    return f"means within {off.max():.2f} sd, sds {ratio.min():.2f} to {ratio.max():.2f} times"


def errors_of(folder):
    """The example's reference errors: a row for each stretch."""
    reference, simulate = calibrant.load(folder).reference, generator_of(folder).simulate
    with contextlib.chdir(folder):
        runs = [simulate(**one.controls, **reference.parameters) for one in reference.experiments]
    curves = [
        output.measured.values[indices_by_experiment(output.measured, len(runs))]
        - [output.observe(run, "time", None, index) for index, run in enumerate(runs)]
        for output in reference.outputs
    ]
    return np.hstack(curves), [own.shape[1] for own in curves]


def held_out(errors, sizes, known=24, components=6):
    """The share of the other curves' errors that the basis misses: with the chosen weight, and by plain PCA."""
    first, rest = errors[:known], errors[known:] - errors[:known].mean(axis=0)
    weight = min(identification.WEIGHTS, key=lambda one: identification.projection_error(first, sizes, components, one))
    model = identification.error_model(first, sizes, components, weight)
    principal = np.linalg.svd(first - first.mean(axis=0))[2][:components]
    projectors = model.colour @ model.whitener, principal.T @ principal
    return [np.sum((rest - rest @ projector.T) ** 2) / np.sum(rest**2) for projector in projectors]


def projection(root):
    errors, sizes = errors_of(example(root, 'name = "direct"'))
    shares = np.array([held_out(np.random.default_rng(seed).permutation(errors), sizes) for seed in range(SEEDS)])
    better = np.mean(shares[:, 0] < shares[:, 1])
    return "misses {:.1%} against PCA's {:.1%}; better in {:.0%} of splits".format(*shares.mean(axis=0), better)


def watched(folder, passing=None):
    """Run it; kill it in the first stage that it is not `passing`. Returns the driver's peak memory, and that stage."""
    peak, layout, killed = 0, Layout.of(folder), None
    with subprocess.Popen([*COMMAND, folder], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                peak = max(peak, (driver := psutil.Process(process.pid)).memory_info().rss)
                attempt = last_attempt(layout) if layout.exists else None
                stage = attempt.stages[-1] if attempt and attempt.status == "running" and attempt.stages else None
                is_due = stage and passing is not None and stage.name not in passing
                if is_due and (stage.name != "simulate" or stage.done > 0.5 * (stage.total or np.inf)):
                    time.sleep(0.2)
                    killed = stage.name
                    for victim in [*driver.children(recursive=True), driver]:
                        victim.kill()
            time.sleep(0.1)
    assert process.returncode == (-9 if killed else 0), killed
    return peak, killed


def scale(root):
    """500 sets on 200 stretches, killed in every stage; then all its stages again, unharmed, on the same runs."""
    measure_anew(folder := example(root, 'name = "likelihood-surrogate"\ninitial = 450\nbudget = 500'), 0, 200)
    peaks, stages = [], []
    while not stages or stages[-1]:
        peak, stage = watched(folder, stages)
        peaks, stages = [*peaks, peak], [*stages, stage]
    killed = calibrant.open(folder).posterior
    shutil.rmtree(Layout.of(folder).stages)
    peak = max(*peaks, watched(folder)[0])
    seconds = {one.name: one.ended - one.started for one in last_attempt(Layout.of(folder)).stages}
    result = calibrant.open(folder)
    return (
        f"{result.summary()['runs']}; killed in {stages[:-1]}; same posterior: {result.posterior.identical(killed)}; "
        f"driver {peak / 1e6:.0f} MB; seconds by stage: { {name: round(took) for name, took in seconds.items()} }"
    )


if __name__ == "__main__":
    for study in (projection, seeds, direct, scale):
        if study.__name__ in sys.argv or not sys.argv[1:]:
            with tempfile.TemporaryDirectory() as scratch:
                print(f"{study.__name__}: {study(Path(scratch))}", flush=True)
