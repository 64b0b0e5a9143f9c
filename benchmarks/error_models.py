"""Errors that are not plain and normal: against quadrature, on public data, and over many synthetic data sets.

    python benchmarks/error_models.py [quadrature] [public] [coverage] [advice] [heater] [--seeds N] [--methods NAME...]

`coverage` and `advice` sample with the product's likelihood and tempering, but compute the decay for all particles at
once and run no chains, which makes a data set take a fraction of a second.
"""

import argparse
import re
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

import calibrant
import public_counts
import public_data
from calibrant.checks.fit.residuals import describe_misfit
from calibrant.infer.job import Job, Settings
from calibrant.infer.target import Target
from calibrant.infer.tmcmc import temper
from calibrant.model.forward import Function
from end_to_end import seconds
from error_kinds import KINDS, Measurements, correlations, log_uniform, simulate
from inline import run_inline
from problems import errors

WORDS = {"outliers": "outlier", "growth": "grow with", "streaks": "in streaks", "overdispersion": "overdispersed"}


def describe(summary, exact):
    off, narrowest, widest = errors(summary["parameters"], exact)
    codes = ", ".join(warning["code"] for warning in summary["warnings"]) or "no warning"
    runs = "" if summary["method"] == "direct" else f"{summary['runs']['done']} runs, "
    return f"{off:.2f} sd off, {narrowest:.2f}–{widest:.2f} × the sds, {runs}{codes}"


def quadrature(root, arguments):
    for name in KINDS:
        for seed in range(arguments.seeds or 3):
            measurements = Measurements.draw(name, seed)
            exact, log_evidence = measurements.exact()
            for method in arguments.methods or ["direct", "emulator", "likelihood-surrogate"]:
                began = time.process_time()
                summary = run_inline(measurements.write(root / f"{name}{seed}{method}", f'name = "{method}"')).summary()
                error = (summary["log_evidence"] or np.nan) + summary["log_jacobian"] - log_evidence
                took = time.process_time() - began
                yield f"{name} {seed}, {method}: {describe(summary, exact)}; evidence {error:+.2f}, {took:.0f} s"


def public(root, arguments):
    problems = {f"sir-counts {number}": partial(public_counts.sir_counts, number=number) for number in range(1, 11)}
    problems |= {"boarding-school": public_counts.boarding_school, "motorette": public_counts.motorette}
    for method in arguments.methods or ["direct", "emulator"]:
        for name, write in problems.items():
            folder = root / f"{name} {method}"
            exact = write(folder, method)
            took = seconds("run", folder, "--no-tracking")
            yield f"{name}, {method}: {describe(calibrant.open(folder).summary(), exact)}, {took:.0f} s"


def all_at_once(campaign, measurements):
    """The product's model, with the decay computed here."""

    def outputs(values):
        simulated = simulate(measurements.kind, values[:, [0]], values[:, [1]], measurements.t)
        return {"y": campaign.data.outputs[0].forward(simulated)}

    return replace(campaign.model, forward=Function(campaign.data, outputs))


def sample(folder, measurements, noise=None):
    """Return the posterior's draws by name, and any misfit that they show."""
    campaign = calibrant.load(measurements.write(folder, noise=noise))
    model = all_at_once(campaign, measurements)
    job = Job(Target.of(model), Settings(1000, particle_tasks=1, moves=(2, 4)), seed=1)
    values = campaign.prior.values(temper(job).walkers.points)
    misfit = describe_misfit(campaign, model.forward.mean(values[:400]), values[:400])
    return dict(zip(campaign.prior.names, values.T, strict=True)), misfit


def coverage(root, arguments):
    pooled = []
    for name in KINDS:
        held, warned = [], []
        for seed in range(1000, 1000 + (arguments.seeds or 200)):
            measurements = Measurements.draw(name, seed)
            draws, misfit = sample(root, measurements)
            intervals = [np.percentile(draws[key], [2.5, 97.5]) for key in measurements.truth]
            truths = measurements.truth.values()
            held.append([low <= truth <= high for (low, high), truth in zip(intervals, truths, strict=True)])
            warned.append(misfit is not None)
        pooled += list(np.ravel(held))
        by_quantity = ", ".join(f"{share:.1%}" for share in np.mean(held, axis=0))
        yield f"{name}: hold {np.mean(held):.1%} ({by_quantity}); `poor-fit` in {np.mean(warned):.1%}"
    yield f"pooled: hold {np.mean(pooled):.1%}"


def faulty(fault, seed):
    """Return 40 to 200 measurements with one clear fault or none, and a `noise` that knows nothing of it."""
    rng = np.random.default_rng([seed, *fault.encode()])
    is_of_counts = fault in ("overdispersion", "clean counts")
    measurements = Measurements.draw("poisson" if is_of_counts else "student-t", seed, int(rng.choice([40, 80, 200])))
    t = measurements.t
    a, k = rng.uniform(50, 150), rng.uniform(0.4, 0.8)
    mean = simulate(measurements.kind, a, k, t)

    noise = rng.normal(0, 1, len(t))
    if fault == "outliers":
        rows = rng.choice(len(t), rng.integers(1, 5), replace=False)
        noise[rows] = rng.choice([-1, 1], len(rows)) * rng.uniform(8, 30, len(rows))
    elif fault == "growth":
        noise *= np.hypot(0.2, rng.uniform(0.05, 0.15) * mean)
    elif fault == "streaks":
        noise = np.linalg.cholesky(correlations(t, rng.uniform(10, 30) * 6 / len(t))) @ noise
    y = mean + noise

    if is_of_counts:
        shape = 1 / rng.uniform(0.15, 0.6) if fault == "overdispersion" else 1e9
        y = stats.nbinom(shape, shape / (shape + mean)).rvs(random_state=rng)
        return replace(measurements, y=y), None
    is_known = fault != "streaks" and seed % 2
    return replace(measurements, y=y), "1" if is_known else log_uniform(0.01, 100)


def advice(root, arguments):
    for fault in [*WORDS, "clean", "clean counts"]:
        named = []
        for seed in range(1000, 1000 + (arguments.seeds or 200)):
            measurements, noise = faulty(fault, seed)
            _, misfit = sample(root, measurements, noise)
            kinds = [kind for kind, word in WORDS.items() if misfit and word in misfit.finding]
            named.append(kinds[0] if kinds else "size" if misfit else "nothing")
            line = re.search(r"`noise = (.*)`", misfit.mend) if misfit else None
            if line:
                calibrant.load(measurements.write(root, noise=line[1]))
        shares = zip(*np.unique(named, return_counts=True), strict=True)
        yield f"{fault}: " + ", ".join(f"{kind} {count / len(named):.1%}" for kind, count in shares)


def heater(root, _):
    scale = log_uniform(0.01, 5)
    for noise in (scale, f"{{ scale = {scale}, correlation_length = {log_uniform(0.1, 10_000)} }}"):
        folder = public_data.heater(root / str(len(noise)), runs=1, noise=noise, holds_one=True)
        took = seconds("run", folder, "--no-tracking")
        summary = calibrant.open(folder).summary()
        estimates = [f"{name} {row['mean']:.4g} ± {row['sd']:.2g}" for name, row in summary["parameters"].items()]
        yield f"{', '.join(estimates)}; log evidence {summary['log_evidence']:.0f}, {took:.0f} s"
        yield from (f"  {warning['code']}: {warning['message']}" for warning in summary["warnings"])


if __name__ == "__main__":
    studies = {study.__name__: study for study in (quadrature, public, coverage, advice, heater)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--methods", nargs="*")
    arguments = parser.parse_args()
    for study in arguments.studies:
        with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
            for line in studies[study](Path(scratch), arguments):
                print(f"{study}: {line}", flush=True)
