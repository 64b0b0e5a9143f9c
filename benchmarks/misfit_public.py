"""Real simulators that misfit, with campaigns that state only a noise, through the real command.

    python benchmarks/misfit_public.py [heater] [hymod] [heated-bar] [--ignore] [--keep FOLDER]

The heater's runs and HYMOD's years are each left out in turn. The heated bar, which needs CalculiX, is predicted at
150 W from tests at up to 100 W. `--ignore` adds the same campaigns with `misfit = "ignore"`.
"""

import argparse
import json
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import calibrant
import calibrant_flows
import public_data
from calibrant.report.misfit import misfit_sentences
from end_to_end import COMMAND

BAR = public_data.DATA.parent / "problems" / "heated-bar"


def heater(folder):
    return public_data.heater(folder, noise=0.1, holds_one=True)


def hymod(folder):
    public_data.hymod(folder, seed=1, noise='"unknown"')
    table = pd.read_csv(folder / "y.csv")
    table["year"] = (table["day"] - table["day"].min()) // 365.25
    table.to_csv(folder / "y.csv", index=False)
    edit(folder, 'coordinate = "day"', 'coordinate = "day"\nexperiment = "year"')
    return folder


def heated_bar(folder):
    shutil.copytree(BAR, folder, dirs_exist_ok=True, copy_function=shutil.copyfile)
    (folder / "solve.sh").chmod(0o755)
    edit(folder, 'power = { unit = "W" }', 'power = { unit = "W", lower = 40, upper = 150 }')
    return folder


def edit(folder, old, new):
    path = folder / "campaign.toml"
    path.write_text(path.read_text().replace(old, new, 1))


def left_out(folder):
    done = subprocess.run([COMMAND, "validate", folder, "--json"], check=True, capture_output=True, text=True)
    (scores,) = json.loads(done.stdout)["outputs"].values()
    return f"{scores['coverage']:.1%} of left-out values held, log density {scores['log_density']:.2f}"


def in_service(folder):
    truth = json.loads((BAR / "truth_service.json").read_text())
    predicted = calibrant_flows.predict(folder, pd.DataFrame({"power": 150, "T_water": 40, "time": truth["time"]}))
    shares = []
    for name in ("TC1", "TC2", "tip"):
        rows = predicted[predicted["output"] == name]
        is_held = (rows["q2.5"] <= truth[name]) & (truth[name] <= rows["q97.5"])
        shares.append(f"{name} {is_held.mean():.0%} (±{np.median(rows['q97.5'] - rows['q2.5']) / 2:.2g})")
    return f"held at 150 W: {', '.join(shares)}"


PARTS = {"heater": (heater, left_out), "hymod": (hymod, left_out), "heated-bar": (heated_bar, in_service)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--ignore", action="store_true")
    parser.add_argument("--keep", type=Path, help="a folder for the campaigns, which then resume")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for part in arguments.parts:
            for misfit in ["estimate", "ignore"][: 1 + arguments.ignore]:
                write, judge = PARTS[part]
                folder = write((arguments.keep or Path(scratch)) / f"{part}-{misfit}")
                edit(folder, 'misfit = "ignore"\n', "")
                edit(folder, "", f'misfit = "{misfit}"\n')
                began = time.perf_counter()
                subprocess.run([COMMAND, "run", folder, "--no-tracking"], check=True, stdout=subprocess.DEVNULL)
                took = time.perf_counter() - began

                summary = calibrant.open(folder).summary()
                codes = ", ".join(warning["code"] for warning in summary["warnings"]) or "no warning"
                print(f"{part}, {misfit}: {summary['runs']['done']} runs, {took:.0f} s, {codes}")
                if "misfit" in summary:
                    print(f"    {misfit_sentences(summary)}")
                print(f"    {judge(folder)}", flush=True)
