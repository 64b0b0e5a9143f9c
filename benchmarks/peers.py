"""surmise on one of our campaigns. `make bench` installs it."""

import contextlib
import io
import time
import warnings

import numpy as np
from scipy import special, stats

from calibrant.learn.design.hypercube import maximin_hypercube

SAMPLERS = {
    "metropolis_hastings": {"nBurnSamples": 1000, "stepType": "normal", "stepParam": None},
    "LMC": {"expertMode": True},
    "PTLMC": {"nTemperatures": 32, "maxTemperature": 30, "nChains": 16, "samplesPerChain": 400},
}


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        yield


class Surmise:
    """surmise runs each parameter set on every experiment, so `runs` runs buy it `runs / experiments` sets."""

    def __init__(self, campaign, simulate, runs, seed, method):
        import surmise

        self.rng = np.random.default_rng(seed)
        surmise.set_RNG(self.rng)
        self.low, self.high = np.array([[axis.prior.lower, axis.prior.upper] for axis in campaign.prior.axes]).T
        unit = maximin_hypercube(runs // len(campaign.data.experiments), np.empty((0, len(self.low))), self.rng)
        sets = self.low + (self.high - self.low) * unit
        ((output, measured),) = campaign.data.measured
        settings = [{"time": one.coordinates, **one.controls} for one in campaign.data.experiments]
        curves = np.array(
            [
                np.concatenate([simulate(**one, **campaign.prior.inputs(row))[output.name] for one in settings])
                for row in sets
            ]
        )
        varies = np.ptp(curves, axis=0) > 0  # It refuses an output that is constant, as the first one is.
        self.x = np.column_stack([measured.experiment, measured.coordinate])[varies]
        self.y, self.variance = measured.values[varies], measured.noise.sd[varies] ** 2
        with quietly():
            self.emulator = surmise.emulator(x=self.x, theta=sets, f=curves[:, varies].T, method=method)

    def sample(self, sampler, draws=4000):
        """Its draws, and the seconds that they took."""
        import surmise

        class Marginal:
            lpdf = staticmethod(
                lambda theta: stats.uniform.logpdf(theta, self.low, self.high - self.low).sum(axis=1)[:, None]
            )
            rnd = staticmethod(lambda count: self.rng.uniform(self.low, self.high, (count, len(self.low))))

        options = {"sampler": sampler, "nSamples": draws, "theta0": None, "verbose": False, **SAMPLERS[sampler]}
        began = time.perf_counter()
        with quietly():
            found = surmise.calibrator(
                self.x, self.y, self.variance, Marginal, options, self.emulator, "directbayeswoodbury"
            )
        return found.info["thetarnd"], time.perf_counter() - began

    def quadrature(self, cells=36):
        """Draws of its posterior over two parameters, from a grid, so that its samplers add no error."""
        from surmise.calibrationmethods import directbayeswoodbury as method

        low, high = self.low, self.high
        for depth in (25, 9, 9, 9):
            step = (high - low) / cells
            grid = low + step * (np.indices((cells, cells)).reshape(2, -1).T + 0.5)
            with quietly():
                state = {"yvar": self.variance, "cov_diagnosis": method.new_cov_diagnosis()}
                logs = method.loglik(state, self.emulator, grid, self.y, self.x).ravel()
            kept = grid[logs > logs.max() - depth]
            low, high = (
                np.maximum(kept.min(axis=0) - 1.5 * step, self.low),
                np.minimum(kept.max(axis=0) + 1.5 * step, self.high),
            )
            if (high - low > 0.45 * cells * step).all():
                break
        return self.rng.choice(grid, 20_000, p=special.softmax(logs)) + step * self.rng.uniform(-0.5, 0.5, (20_000, 2))


def surmise_intervals(campaign, simulate, runs, seed, method):
    draws = Surmise(campaign, simulate, runs, seed, method).quadrature()
    return {
        name: {"mean": one.mean(), "sd": one.std(), "q2.5": np.percentile(one, 2.5), "q97.5": np.percentile(one, 97.5)}
        for name, one in zip(campaign.prior.names, draws.T, strict=True)
    }
