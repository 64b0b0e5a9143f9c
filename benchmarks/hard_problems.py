"""Public problems whose simulators misfit, span decades or have many parameters, through the real command.

python benchmarks/hard_problems.py [hymod] [mgh10] [boxbod] [boehm-direct] [boehm-emulator] [poisson] [--seeds N]
"""

import argparse
import tempfile
from functools import partial
from itertools import product
from pathlib import Path

import calibrant
import public_data
from end_to_end import seconds
from problems import errors


def against(exact, result):
    return "{:.2f} sd off, {:.2f}–{:.2f} × the sds".format(*errors(result.summary()["parameters"], exact))


def best_draw(result):
    excess = public_data.boehm_best_draw(result.posterior) - public_data.BOEHM_BEST
    return f"the best draw's negative log likelihood is {excess:.1f} above the least"


def median_error(result):
    means = [row["mean"] for row in result.summary()["parameters"].values()]
    return f"the means' median error is {public_data.poisson_median_error(means):.1%}"


PARTS = {
    "hymod": (public_data.hymod, partial(against, public_data.HYMOD_EXACT)),
    "mgh10": (public_data.mgh10, partial(against, public_data.MGH10_EXACT)),
    "boxbod": (public_data.boxbod, partial(against, public_data.BOXBOD_EXACT)),
    "boehm-direct": (partial(public_data.boehm, method='name = "direct"'), best_draw),
    "boehm-emulator": (public_data.boehm, best_draw),
    "poisson": (public_data.poisson, median_error),
}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--seeds", type=int, default=1)
    arguments = parser.parse_args()
    for part, seed in product(arguments.parts, range(1, arguments.seeds + 1)):
        write, describe = PARTS[part]
        with tempfile.TemporaryDirectory() as scratch:
            folder = write(Path(scratch), seed=seed)
            took = seconds("run", folder, "--no-tracking")
            result = calibrant.open(folder)
            summary = result.summary()
            codes = ", ".join(warning["code"] for warning in summary["warnings"]) or "no warning"
            print(f"{part}: {describe(result)}; {summary['runs']['done']} runs, {took:.0f} s; {codes}", flush=True)
