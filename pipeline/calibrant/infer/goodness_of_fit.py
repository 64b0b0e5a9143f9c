"""Whether the residuals contradict the noise, even at the best of the posterior's draws.

`simulated` holds the outputs to judge by name, each at some draws: (draws, measured values). `values` holds those
draws. The residuals are judged as normal *scores*, which are independent and standard normal if the model is right.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.forward.scatter.realisations import ScatterErrors
from calibrant.hashing import generator
from calibrant.infer.streaks import FALSE_ALARMS, Streaks, find_streaks
from calibrant.model.data.data import Data
from calibrant.model.data.measurements import Measured, Output
from calibrant.model.forward import Outputs
from calibrant.model.model import Model

# No score counts as larger than this. A count that the simulator calls impossible may have an infinite one.
_LARGEST_SCORE = 1e6
# Physical scatter is itself only estimated, so the squares may be this many times what it allows.
_SCATTER_ALLOWANCE = 1.15


@dataclass(frozen=True)
class BestFit:
    """One output's scores at the draw that fits it best."""

    model: Model
    output: Output
    measured: Measured
    simulated: Array
    """(measured values,)"""
    scores: Array
    """(measured values,). Under a plain noise whose level is estimated, they are at a level of 1."""
    sds: Array
    """The size of the error (measured values,) that a score of 1 stands for."""

    @property
    def has_free_size(self) -> bool:
        return self.measured.is_plain and self.measured.noise.estimated is not None

    @property
    def size(self) -> float:
        """The scores' root mean square."""
        return float(np.sqrt(np.mean(self.scores**2)))

    @property
    def is_too_large(self) -> bool:
        """Whether the scores fail a χ² test."""
        count = len(self.scores)
        # A draw fits worse than the optimum does, by about 1 for each axis. The limit allows twice that.
        limit = special.chdtri(count, FALSE_ALARMS) + 2 * len(self.model.prior.axes)
        return not self.has_free_size and count * self.size**2 > limit

    @property
    def is_like_noise(self) -> bool:
        """False for residuals far below a known noise. They are no noise at all, and may have any pattern."""
        return self.has_free_size or self.size**2 > 1 / 2

    @property
    def unexplained(self) -> float:
        """The residuals' size as a share of the measurements' own variation. It is 0 if a known noise explains them."""
        if not (self.measured.noise.estimated or self.is_too_large):
            return 0.0
        values = self.measured.values
        weights = np.maximum(self.sds, 1e-100) ** -2.0  # A count's sd is 0 where its mean is.
        spread = np.sqrt(weights @ (values - np.average(values, weights=weights)) ** 2)
        return float(np.linalg.norm(self.scores) / spread) if spread > 0 else 0.0

    def streaks(self) -> Streaks | None:
        return find_streaks(self.model.data, self.measured, self.scores) if self.is_like_noise else None


def may_be_wrong_mode(model: Model, values: Array) -> bool:
    """Return whether the residuals at all of some draws are too large or run in streaks, as at a false optimum."""
    if model.errors.has_scatter:
        return excess_over_scatter(model, values) is not None
    simulated = without_discrepant(model.data, model.forward.mean(values))
    return any(fit.is_too_large or fit.streaks() for fit in best_fits(model, simulated, values))


def unexplained_share(model: Model, values: Array) -> float:
    """Return the largest of the outputs' `BestFit.unexplained` at some draws."""
    simulated = without_discrepant(model.data, model.forward.mean(values))
    return max((fit.unexplained for fit in best_fits(model, simulated, values)), default=0.0)


def without_discrepant(data: Data, simulated: Outputs) -> Outputs:
    """Return the outputs but for those that have a discrepancy, which is there to take up a misfit."""
    return {output.name: simulated[output.name] for output, _ in data.measured if not output.discrepancy}


def excess_over_scatter(model: Model, values: Array) -> float | None:
    """Return how many times too large the residuals are for the physical scatter and the noise; None if they pass.

    Their squared distance from the mean is held to a χ² test, at the best of some draws.
    """
    assert isinstance(model.errors, ScatterErrors)
    least = float(model.errors.squares(model.forward.mean(values), values).min())
    count = sum(len(measured.values) for _, measured in model.data.measured)
    if least <= _SCATTER_ALLOWANCE * special.chdtri(count, FALSE_ALARMS):
        return None
    return float(np.sqrt(least / count))


def best_fits(model: Model, simulated: Mapping[str, Array], values: Array) -> Iterator[BestFit]:
    """Yield the best fit of each output in `simulated`, unless an allowance for misfit has taken up its residuals."""
    for output, measured in model.data.measured:
        if output.name not in simulated or measured.enlarged:
            continue
        errors = model.errors.noise[output.name]
        curves = simulated[output.name]
        if measured.is_plain:
            residuals = errors.residuals(curves, values)
            best = np.nan_to_num(np.sum(residuals**2, axis=1), nan=np.inf).argmin()
            yield BestFit(model, output, measured, curves[best], residuals[best], measured.noise.sd)
            continue

        best = [np.nan_to_num(errors.log_density(curves, values), nan=-np.inf).argmax()]
        rng = generator(0, "scores", output.name)
        scores = errors.normal_scores(curves[best], values[best], rng)[0].clip(-_LARGEST_SCORE, _LARGEST_SCORE)
        sds = errors.scales(curves[best], values[best])[0]
        yield BestFit(model, output, measured, curves[best][0], scores, sds)
