"""How often 95% intervals hold the truth when the simulator or the stated noise is wrong.

    python benchmarks/misfit.py [KIND...] [--truths N] [--first N] [--families NAME...] [--set-aside] [--points N]
        [--method NAME [--command]] [--processes N] [--each]

The truths of a kind take turns among the families. Without `--method`, the product's model, allowance and sampler are
called on the vectorised simulator itself, which is quick enough for hundreds of truths. The peers are our own
`misfit = "ignore"`, and least squares with clustered and with HAC covariances, which need `pip install statsmodels`.
The interval score is Gneiting and Raftery's, in sds of the noise; lower is better.
"""

import argparse
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, stats
from threadpoolctl import threadpool_limits

import calibrant
import calibrant_flows
from calibrant.infer.misfit.estimation import estimate_allowance
from calibrant.infer.posterior import sample_near
from calibrant.infer.target import Target
from calibrant.model.forward import Function
from calibrant.model.misfit.draws import MisfitDraws
from end_to_end import seconds
from inline import run_inline
from misfit_problems import FOR_TUNING, KINDS, MECHANISMS, SET_ASIDE, MisfitProblem

DRAWS = 800


def scores(problem, parameter_intervals, predict):
    """Score intervals (2, parameters), and those (2, points) that `predict` gives at a control."""
    truth = np.array(list(problem.truth.values()))
    row = {"parameters": np.mean((parameter_intervals[0] <= truth) & (truth <= parameter_intervals[1]))}
    for where, x in problem.new_controls.items() if problem.kind in MECHANISMS else ():
        low, high = predict(x)
        real = problem.system(x)
        outside = np.maximum(low - real, 0) + np.maximum(real - high, 0)
        row[where] = np.mean(outside <= 1e-9 * problem.noise)
        row[f"score {where}"] = np.mean(high - low + 40 * outside) / problem.noise
    return row


def interval(draws):
    return np.percentile(draws, [2.5, 97.5], axis=0)


def simulate(problem, x, values):
    return problem.simulate(x, **{name: values[..., [index]] for index, name in enumerate(problem.truth)})


def least_squares(problem):
    truth = np.array(list(problem.truth.values()))
    bounds = np.transpose(list(problem.family.priors.values()))

    def residuals(values):
        return (simulate(problem, problem.controls[:, None], values) - problem.y).ravel() / problem.noise

    return optimize.least_squares(residuals, truth, bounds=bounds, x_scale=np.ptp(bounds, axis=0))


def by_least_squares(problem):
    """Return the scores of the sandwich covariances at the least-squares fit, with predictions by the delta method."""
    import statsmodels.api as sm

    fit = least_squares(problem)
    regression = sm.OLS(-fit.fun, fit.jac)
    groups = np.repeat(np.arange(len(problem.controls)), len(problem.t))
    covariances = {
        "clustered": (regression.fit(cov_type="cluster", cov_kwds={"groups": groups}), len(problem.controls) - 1),
        "HAC": (regression.fit(cov_type="HAC", cov_kwds={"maxlags": int(np.sqrt(len(groups)))}), len(groups)),
    }

    def predict(covariance, factor, x):
        steps = 1e-6 * np.abs(fit.x)
        mean = simulate(problem, x, fit.x)
        slopes = (simulate(problem, x, fit.x + np.diag(steps)) - mean) / steps[:, None]
        return mean + factor * np.sqrt(np.abs(np.sum(slopes * (covariance @ slopes), axis=0)))

    rows = {}
    for name, (result, freedom) in covariances.items():
        factor = stats.t.ppf([[0.025], [0.975]], freedom)
        rows[name] = scores(problem, fit.x + factor * result.bse, partial(predict, result.cov_params(), factor))
    return rows


def by_library(problem, folder):
    """Return our scores with the product's parts called directly."""
    campaign = calibrant.load(problem.write(folder, "direct"))
    rng = np.random.default_rng(problem.seed)
    prior = campaign.prior

    def outputs(values):
        return {"y": simulate(problem, problem.controls[:, None], values[:, None]).reshape(len(values), -1)}

    forward = Function(campaign.data, outputs)
    model = replace(campaign.model, forward=forward)
    fit = least_squares(problem)
    precision = fit.jac.T @ fit.jac + np.diag(12 / np.ptp(list(problem.family.priors.values()), axis=1) ** 2)
    near = rng.multivariate_normal(fit.x, np.linalg.inv(precision), 5 * DRAWS)
    stated = sample_near(Target.of(model), near[prior.allows(near)], DRAWS, rng)
    as_stated = scores(problem, interval(stated), lambda x: interval(simulate(problem, x, stated)))

    allowance = estimate_allowance(model, ["y"], stated, stated, rng)
    if allowance is None:
        return {"estimate": as_stated | {"adds": 0}, "ignore": as_stated}
    model = replace(campaign.with_allowance(allowance).model, forward=forward)
    draws = sample_near(Target.of(model), stated, DRAWS, rng)
    misfit = MisfitDraws.given(model.data, outputs(draws), rng)

    def predict(x):
        at_probes = simulate(problem, x, allowance.probe_values(prior))
        coordinate = problem.t if problem.family.span else None
        (error,) = misfit.in_new_experiments([misfit.new_stretch("y", {"x": x}, coordinate, at_probes)], rng)
        return interval(simulate(problem, x, draws) + error)

    return {"estimate": scores(problem, interval(draws), predict) | {"adds": 1}, "ignore": as_stated}


def by_campaign(problem, folder, method, by_command):
    """Return our scores from whole campaigns, with their runs and their time on one core."""
    rows = {}
    for misfit in ("estimate", "ignore"):
        path = problem.write(folder / misfit, method, misfit)
        began = time.perf_counter()
        if by_command:
            seconds("run", path, "--no-tracking", "--workers", "1")
        else:
            run_inline(path)
        took = time.perf_counter() - began
        summary = calibrant.open(path).summary()

        def predict(x, path=path):
            points = pd.DataFrame({"x": x, "t": problem.t} if problem.family.span else {"x": [x]})
            return calibrant_flows.predict(path, points, workers=1, quiet=True)[["q2.5", "q97.5"]].to_numpy().T

        intervals = np.array(
            [[summary["parameters"][name][end] for name in problem.truth] for end in ("q2.5", "q97.5")]
        )
        rows[misfit] = scores(problem, intervals, predict) | {"runs": summary["runs"]["done"], "seconds": took}
        rows[misfit] |= {"adds": int("misfit" in summary), "warns": int(bool(summary["warnings"]))}
        rows[misfit]["said"] = " ".join(
            [*summary.get("misfit", {}).get("y", ()), *(one["code"] for one in summary["warnings"])]
        )
    return rows


def score_one(arguments, problem):
    with tempfile.TemporaryDirectory() as scratch, np.errstate(all="ignore"):
        if arguments.method:
            rows = by_campaign(problem, Path(scratch), arguments.method, arguments.command)
        else:
            rows = by_library(problem, Path(scratch))
        rows |= by_least_squares(problem)
    if arguments.each:
        ours = {key: round(float(value), 2) if key != "said" else value for key, value in rows["estimate"].items()}
        print(problem.kind, problem.name, problem.seed, ours, flush=True)
    return [{"kind": problem.kind, "by": by, **row} for by, row in rows.items()]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("kinds", nargs="*", default=KINDS, metavar="KIND", help=", ".join(KINDS))
    parser.add_argument("--truths", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first truth's seed")
    parser.add_argument("--families", nargs="+", default=FOR_TUNING)
    parser.add_argument("--set-aside", action="store_const", const=SET_ASIDE, dest="families")
    parser.add_argument("--points", type=int, default=40, help="on each curve")
    parser.add_argument("--method", help="run whole campaigns of this method")
    parser.add_argument("--command", action="store_true", help="through `calibrant run`, and not in this process")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--each", action="store_true", help="print a line for each truth")
    arguments = parser.parse_args()

    problems = []
    for kind in arguments.kinds:
        for seed in range(arguments.first, arguments.first + arguments.truths):
            problem = MisfitProblem(arguments.families[seed % len(arguments.families)], kind, seed, arguments.points)
            if problem.family.span or kind != "lag":
                problems.append(problem)

    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(arguments.processes, context, threadpool_limits, (1,)) as pool:
        rows = [row for rows in pool.map(partial(score_one, arguments), problems) for row in rows]
    means = pd.DataFrame(rows).groupby(["kind", "by"], sort=False).mean(numeric_only=True)
    print(means.round(3).to_string(na_rep=""))


if __name__ == "__main__":
    main()
