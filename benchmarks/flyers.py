"""The two flyer-plate ensembles, calibrated from their tables; and their emulators beside PCA and scikit-learn.

python benchmarks/flyers.py [calibrate] [emulate]
"""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from sklearn.decomposition import PCA
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from calibrant.learn.emulator.fitting import fit_emulators
from calibrant.learn.emulator.training import CaseRuns
from inline import session_for
from public_data import flyer_aluminium, flyer_copper

COMMAND = Path(sys.executable).with_name("calibrant")
FLYERS = {"aluminium": flyer_aluminium, "copper": flyer_copper}
TRAINED = 800


def calibrate(folder):
    began = time.monotonic()
    subprocess.run([COMMAND, "run", folder, "--workers", "2"], check=True, stdout=subprocess.DEVNULL)
    seconds = time.monotonic() - began
    summary = json.loads(subprocess.run([COMMAND, "summary", folder, "--json"], capture_output=True).stdout)
    return f"{seconds:.0f} s, warnings: {[one['code'] for one in summary['warnings']]}"


def emulated(folder):
    """The inputs and outputs of all runs, and the mean and variance at the last 200 from the first 800."""
    with session_for(folder) as session:
        campaign = session.campaign
        runs = CaseRuns.read(campaign, session.ledger, ())
        where = runs.outputs[0].get(campaign.data.coordinate)
        every = [runs.training(output, where) for output in campaign.data.outputs]
        first = runs.only(np.arange(len(runs.outputs)) < TRAINED)
        emulators = fit_emulators(
            campaign, [first.training(one, where) for one in campaign.data.outputs], session.stages
        )[0]
    x = every[0].x
    means, variances = zip(*(emulator.predict(x[TRAINED:]) for emulator in emulators), strict=True)
    return x, np.hstack([one.curves for one in every]), np.hstack(means), np.hstack(variances)


def peer(x, y):
    """A process for each of the principal components that hold 99.9% of the variance, or the first twelve."""
    scale = y[:TRAINED].std(axis=0) if y.shape[1] <= 12 else 1.0
    pca = PCA(min(12, PCA(0.999).fit(y[:TRAINED] / scale).n_components_)).fit(y[:TRAINED] / scale)
    kernel = ConstantKernel() * Matern(np.ones(x.shape[1]), (1e-2, 1e3), nu=2.5) + WhiteKernel(1e-3, (1e-10, 1))
    with warnings.catch_warnings(action="ignore"):
        scores = [
            GaussianProcessRegressor(kernel, normalize_y=True).fit(x[:TRAINED], own).predict(x[TRAINED:])
            for own in pca.transform(y[:TRAINED] / scale).T
        ]
    return pca.inverse_transform(np.column_stack(scores)) * scale


def error(y, mean):
    return np.sqrt(np.mean((y[TRAINED:] - mean) ** 2) / y.var(axis=0).mean())


def emulate(folder, with_peer=True):
    began = time.monotonic()
    x, y, mean, variance = emulated(folder)
    held = np.mean(np.abs(y[TRAINED:] - mean) <= 1.96 * np.sqrt(variance))
    text = f"95% intervals hold {held:.1%}; error {error(y, mean):.4f} in {time.monotonic() - began:.0f} s"
    if with_peer:
        began, theirs = time.monotonic(), error(y, peer(x, y))
        text += f"; scikit-learn {theirs:.4f} in {time.monotonic() - began:.0f} s; ratio {error(y, mean) / theirs:.2f}"
    return text


if __name__ == "__main__":
    for study in (calibrate, emulate):
        for name, campaign in FLYERS.items() if study.__name__ in sys.argv or not sys.argv[1:] else ():
            with tempfile.TemporaryDirectory() as scratch:
                print(f"{name}, {study.__name__}: {study(campaign(Path(scratch)))}", flush=True)
