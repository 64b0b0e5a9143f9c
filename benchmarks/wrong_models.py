"""Discrepancy, transposition and validation, against published values and real measurements.

python benchmarks/wrong_models.py [beam] [impact] [heater] [KERNEL...]
"""

import csv
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import calibrant
import calibrant_flows
import public_data
from calibrant.examples import copy
from flyers import COMMAND
from inline import run_inline

ERRORS = {
    "none": "no_error",
    "uniform": "uniform_error",
    "hierarchical-map": "hier_map",
    "hierarchical": "hier_full_bayes",
    "embedded": "embedded",
}
# Means and sds by quadrature.
BEAM = {
    "E": (28.05, 9.59),
    "discrepancy_scale_deflection": (3.76e-4, 2.73e-4),
    "discrepancy_length_deflection": (43_900, 30_900),
    2500: (-1.262, 0.475),
    7500: (-7.421, 0.857),
}
PLAIN_BEAM = {"E": (22.13, 1.90)}


def timed(*words):
    began = time.monotonic()
    done = subprocess.run([COMMAND, *map(str, words)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return time.monotonic() - began, done.stdout


def beam_campaign(folder, method, with_discrepancy):
    copy("beam", folder)
    text = (folder / "campaign.toml").read_text().replace('"direct"', f'"{method}"')
    if not with_discrepancy:
        text = text[: text.index("[outputs.deflection.discrepancy]")] + text[text.index("[method]") :]
    (folder / "campaign.toml").write_text(text)
    return folder


def beam_errors(folder, exact, **options):
    """The worst mean, in sds, and the worst sd, as a share."""
    found = calibrant.open(folder).summary()["parameters"]
    if 2500 in exact:
        found |= (
            calibrant_flows.predict(folder, {"x": [2500, 7500]}, quiet=True, **options).set_index("x").to_dict("index")
        )
    means = [abs(found[name]["mean"] - mean) / sd for name, (mean, sd) in exact.items()]
    return max(means), max(abs(found[name]["sd"] / sd - 1) for name, (_, sd) in exact.items())


def beam(root):
    for method in ("direct", "emulator"):
        for exact in (PLAIN_BEAM, BEAM):
            run_inline(folder := beam_campaign(root / f"{method}{len(exact)}", method, exact is BEAM))
            yield f"{method}, discrepancy {exact is BEAM}: " + "means within {:.2f} sd, sds within {:.0%}".format(
                *beam_errors(folder, exact)
            )


def published():
    with (public_data.DATA / "taylor" / "published_metrics.csv").open() as file:
        return {(row["observed"], row["method"], row["predicted"]): row for row in csv.DictReader(file)}


def impact(root):
    theirs = published()
    for observed in ("Y1", "Y2", "Y3"):
        for error, name in ERRORS.items():
            run_inline(folder := public_data.taylor(root / observed, observed, error))
            seconds, text = timed("validate", folder, "--truth", public_data.DATA / "taylor" / "truth.csv", "--json")
            pairs = [(own, theirs[observed, name, output]) for output, own in json.loads(text)["outputs"].items()]
            cells = [f"{100 * own['rmsre']:.2f} ({100 * float(row['rmsre']):.2f})" for own, row in pairs]
            worst = max((own["rmsre"] / float(row["rmsre"]) - 1 for own, row in pairs), key=abs)
            levels = ", ".join(f"{100 * own['level_q90']:.0f} ({100 * float(row['p09']):.0f})" for own, row in pairs)
            yield f"| {observed} | `{error}` | {' | '.join(cells)} | {worst:+.0%} | {levels} | {seconds:.0f} s"


def heater(root):
    kernels = [None, "squared-exponential", "exponential"]
    for kernel in [one for one in [*kernels, "matern52"] if str(one) in sys.argv] or kernels:
        seconds = timed("run", folder := public_data.heater(root / str(kernel), kernel), "--no-tracking")[0]
        summary = calibrant.open(folder).summary()
        warned = [one["code"] for one in summary["warnings"]]
        estimates = ", ".join(
            f"{name} {row['mean']:.3g} ± {row['sd']:.2g}" for name, row in summary["parameters"].items()
        )
        yield f"{kernel}: {seconds:.0f} s, warns {warned}, log evidence {summary['log_evidence']:.0f}; {estimates}"
        if kernel:
            seconds, found = timed("validate", folder, "--json")
            yield f"{kernel}: 95% intervals hold {json.loads(found)['outputs']['T1']['coverage']:.1%}, {seconds:.0f} s"


if __name__ == "__main__":
    for study in (beam, impact, heater):
        if study.__name__ in sys.argv or not sys.argv[1:]:
            with tempfile.TemporaryDirectory() as scratch:
                for line in study(Path(scratch)):
                    print(f"{study.__name__}: {line}", flush=True)
