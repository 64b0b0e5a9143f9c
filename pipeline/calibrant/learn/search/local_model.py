"""A model of the outputs around one parameter set, and the trust-region step that it suggests."""

from itertools import product
from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.forward.emulators.kriging import Hyperparameters, Kriging
from calibrant.forward.emulators.transform import OutputTransform
from calibrant.learn.search.charts import Chart, charts_around, in_units
from calibrant.learn.search.evaluations import Evaluations
from calibrant.learn.search.trust_region import bounded_step

# The kriging lengths to choose from, in radii. The longer makes the model nearly a polynomial.
_LENGTHS = (4.0, 40.0)
_NUGGET = 1e-13
# The model goes through so many times the runs that a plane needs. A fit costs the cube of their number.
_RUNS_PER_PARAMETER = 8
_MOST_RUNS = 400
# A run counts for less if the outputs rise to it this many times as steeply as to the nearest, as they do to a pole.
_WILD_SLOPE = 3.0
# A parameter's unit shrinks by this power of its influence over that of the least influential quarter, but to no less
# than the last figure. A larger power would leave the parameters of no influence to wander off.
_UNIT_POWER = 0.7
_SMALLEST_UNIT = 1e-3
# The model is minimised by so many steps of Gauss and Newton, each cut to the best of these fractions. More
# would only exploit its errors.
_ITERATIONS = 6
_FRACTIONS = 0.5 ** np.arange(6)
_DAMPED_FRACTIONS = 0.3 ** np.arange(1, 5)
# A step that a constraint forbids is replaced by the best of so many random ones beside it.
_SWERVES = 200
_LARGEST_VALUE = 1e100


class _OutputModel(NamedTuple):
    """One output's model."""

    chart: Chart
    transform: OutputTransform
    kriging: Kriging

    def mean(self, points: Array) -> Array:
        return self.transform.expand(self.kriging.mean(self.chart(points)))

    def error(self, outputs: Array) -> float:
        """Return the mean logarithm of its errors on the first few runs, whose `outputs` these are, each left out."""
        runs = slice(len(outputs))
        errors, _ = self.kriging.leave_one_out()
        with np.errstate(all="ignore"):
            predicted = self.transform.expand(self.kriging.y[runs] - errors[runs])
            return float(np.mean(np.log(np.linalg.norm(predicted - outputs, axis=1) + 1e-300)))


class LocalModel:
    """Kriging with a linear trend, through the evaluations nearest to a centre.

    Each output gets the chart, the transform and the length under which the very nearest predict each other best.

    Attributes:
        units: For each parameter a length of at most 1, which is shorter the more it changes the residuals.
    """

    def __init__(self, evaluations: Evaluations, centre: int, radius: float) -> None:
        self._misfit = evaluations.misfit
        self.centre: Array = evaluations.points[centre]
        self._radius = radius

        size = len(self.centre)
        nearest = evaluations.nearest(centre)[: min(_RUNS_PER_PARAMETER * (size + 1), _MOST_RUNS)]
        self._points = evaluations.points[nearest]
        self._charts = charts_around(self._misfit.prior, self.centre, radius, self._points[1 : size + 2])
        outputs = self._misfit.by_output(evaluations.outputs[nearest].clip(-_LARGEST_VALUE, _LARGEST_VALUE))
        self._models = {name: self._best_model(name, outputs[name], self._charts, []) for name in outputs}

        _, slopes = self.linearised(self.centre)
        influences = np.hypot.reduce(np.abs(slopes), axis=0) + 1e-300
        low_influence = np.quantile(influences, 0.25)
        self.units: Array = np.maximum(
            (low_influence / np.maximum(influences, low_influence)) ** _UNIT_POWER, _SMALLEST_UNIT
        )
        charts = [in_units(chart, self.units, self._points[1 : size + 2]) for chart in self._charts]
        for name, model in self._models.items():
            self._models[name] = self._best_model(name, outputs[name], charts, [model])

    @classmethod
    def through_neighbours(cls, evaluations: Evaluations, centre: int) -> "LocalModel":
        """Return the model at an evaluation, with a radius that holds twice the neighbours that a plane needs."""
        size = evaluations.points.shape[1]
        neighbours = evaluations.points[evaluations.nearest(centre)[: 2 * size + 1]]
        return cls(evaluations, centre, radius=float(np.linalg.norm(neighbours[-1] - neighbours[0])))

    def _best_model(self, name: str, outputs: Array, charts: list[Chart], others: list[_OutputModel]) -> _OutputModel:
        """Return the best of an output's models on some charts, and of some others."""
        measured = self._misfit.errors.noise[name].fitting_values()
        typical = float(np.sqrt(np.mean(measured**2))) or 1.0
        transforms = [OutputTransform(), OutputTransform(typical), OutputTransform(typical / 100)]

        models = list(others)
        for transform, chart, length in product(transforms, charts, _LENGTHS):
            kriging = self._kriging(chart, transform.compress(outputs), length)
            models.append(_OutputModel(chart, transform, kriging))
        return min(models, key=lambda model: model.error(outputs[: len(self.centre) + 2]))

    def _kriging(self, chart: Chart, y: Array, length: float) -> Kriging:
        """Return kriging that follows the near runs exactly, and the far or wild ones only roughly."""
        size = len(self.centre)
        distances = np.linalg.norm(self._points - self.centre, axis=1) / self._radius
        slopes = np.linalg.norm(y[1:] - y[0], axis=1) / distances[1:]
        wildness = np.append(1, slopes / (_WILD_SLOPE * np.median(slopes[: size + 1]) + 1e-300)).clip(1, 1e30)
        roughness = 1 + (distances / length) ** 6 * wildness**4 / _NUGGET

        hyperparameters = Hyperparameters("squared-exponential", "linear", np.full(size, length), _NUGGET)
        return Kriging.condition(hyperparameters, chart(self._points), y, roughness)

    def outputs(self, points: Array) -> Array:
        """Return the outputs that it predicts at some points."""
        outputs = []
        for name, model in self._models.items():
            noise = self._misfit.errors.noise[name]
            outputs.append(noise.within_range(model.mean(points), model.transform.resolution))
        return np.hstack(outputs)

    def covariance(self, points: Array) -> Array:
        """Return the covariance of its error between some points, up to a factor. It depends only on where runs lie."""
        chart = self._charts[0]
        kriging = self._kriging(chart, np.zeros((len(self._points), 1)), min(_LENGTHS))
        return kriging.covariance(chart(points), chart(points))

    def linearised(self, point: Array) -> tuple[Array, Array]:
        """Return the residuals at a point, and their slopes (residuals, parameters)."""
        step = 1e-3 * self._radius
        points = point + np.vstack([np.zeros(len(point)), step * np.eye(len(point))])
        with np.errstate(all="ignore"):
            residuals = np.nan_to_num(self._misfit.residuals(points, self.outputs(points)))
        residuals = residuals.clip(-_LARGEST_VALUE, _LARGEST_VALUE)
        return residuals[0], (residuals[1:] - residuals[0]).T / step

    def minimum(self, radius: float, rng: np.random.Generator) -> tuple[Array, float]:
        """Return the best point within a radius that the prior allows, and how far it should lower the misfit."""
        point = self.centre
        at_centre = misfit = float(self._misfit(point[None], self.outputs(point[None]))[0])
        for _ in range(_ITERATIONS):
            trials = self._trials(point, radius, rng)
            with np.errstate(all="ignore"):
                misfits = self._misfit(trials, self.outputs(trials))
            gain = misfit - float(misfits.min())
            if not gain > 0:
                break
            point = trials[misfits.argmin()]
            misfit = float(misfits.min())
            if gain < 0.01 * (at_centre - misfit):
                break
        return point, at_centre - misfit

    def _trials(self, point: Array, radius: float, rng: np.random.Generator) -> Array:
        """Return points along Gauss and Newton's step from a point; and beside it, if it breaks a constraint."""
        prior = self._misfit.prior
        residuals, slopes = self.linearised(point)
        at_centre = residuals - slopes @ (point - self.centre)
        lower, upper = (prior.bounds() - self.centre) * (1 - 1e-9)
        step = self.centre + bounded_step(at_centre, slopes, radius, lower, upper, self.units) - point

        # Large residuals curve the misfit where Gauss and Newton see none, so shorter steps also turn downhill.
        lower, upper = (prior.bounds() - point) * (1 - 1e-9)
        lengths = _DAMPED_FRACTIONS * max(float(np.linalg.norm(step)), 1e-6 * radius)
        damped = point + np.array(
            [bounded_step(residuals, slopes, length, lower, upper, self.units) for length in lengths]
        )
        trials = np.vstack(
            [point + _FRACTIONS[:, None] * step, damped[np.linalg.norm(damped - self.centre, axis=1) < radius]]
        )
        if prior.feasible(prior.values(trials[:1]))[0]:
            return trials
        swerves = rng.standard_normal((_SWERVES, len(point))) * np.linalg.norm(step) / np.sqrt(len(point))
        swerved = point + rng.choice(_FRACTIONS, (_SWERVES, 1)) * (step + swerves) / 2
        return np.vstack([trials, swerved[np.linalg.norm(swerved - self.centre, axis=1) < radius]])
