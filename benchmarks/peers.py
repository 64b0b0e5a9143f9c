"""The peers, called as their own documentation does. `make bench` installs them."""

import contextlib
import io
import time
import warnings

import numpy as np
from scipy import stats

SAMPLERS = {
    "metropolis_hastings": {"nBurnSamples": 1000, "stepType": "normal", "stepParam": None},
    "LMC": {"expertMode": True},
    "PTLMC": {"nTemperatures": 32, "maxTemperature": 30, "nChains": 16, "samplesPerChain": 400},
}


def surmise_posterior(campaign, simulate, runs, seed, method="PCGP", sampler="metropolis_hastings", draws=4000):
    """Draws of the parameters, and the seconds that sampling took.

    surmise wants each parameter set run on every experiment, so `runs` simulator runs buy it
    `runs / experiments` parameter sets.
    """
    import surmise
    from surmise.calibration import calibrator
    from surmise.emulation import emulator

    from calibrant.design.hypercube import maximin_hypercube

    rng = np.random.default_rng(seed)
    surmise.set_RNG(rng)
    low, high = np.array([[axis.prior.lower, axis.prior.upper] for axis in campaign.space.axes]).T
    sets = low + (high - low) * maximin_hypercube(runs // len(campaign.experiments), np.empty((0, len(low))), rng)
    ((output, measured),) = campaign.measured
    curves = [
        np.concatenate(
            [
                simulate(time=one.coordinates, **one.controls, **campaign.space.inputs(values))[output.name]
                for one in campaign.experiments
            ]
        )
        for values in sets
    ]
    x = np.column_stack([measured.experiment, measured.coordinate])

    varies = np.ptp(curves, axis=0) > 0  # surmise refuses an output that is constant, as the first one is.
    x, curves = x[varies], np.array(curves)[:, varies]

    class Prior:
        def lpdf(theta):
            return stats.uniform.logpdf(theta, low, high - low).sum(axis=1).reshape(-1, 1)

        def rnd(count):
            return rng.uniform(low, high, (count, len(low)))

    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        fitted = emulator(x=x, theta=sets, f=curves.T, method=method)
        began = time.perf_counter()
        found = calibrator(
            emu=fitted,
            y=measured.values[varies],
            x=x,
            thetaprior=Prior,
            yvar=measured.noise.sd[varies] ** 2,
            method="directbayeswoodbury",
            args={"sampler": sampler, "nSamples": draws, "theta0": None, "verbose": False, **SAMPLERS[sampler]},
        )
    return found.info["thetarnd"], time.perf_counter() - began
