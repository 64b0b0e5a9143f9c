"""An identified error model, and the measurements as it sees them: a few coefficients for each experiment."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.measurements.observations import Measured, Noise, Output
from calibrant.campaign.measurements.reference import by_experiment


@dataclass(frozen=True)
class ErrorModel:
    """B = mean + colour ξ, for one experiment's curves end to end, with ξ standard normal (Lebel et al., eq. B.6)."""

    mean: Array
    colour: Array
    whitener: Array
    """The pseudo-inverse of `colour`."""
    rest: Array
    """The sd of what the truncation leaves out."""
    weight: float
    curves: int

    @property
    def inflation(self) -> float:
        """By how much an estimated covariance overstates the precision of what is estimated with it."""
        freedom, size = self.curves - 1, len(self.whitener)
        return freedom * (freedom - 1) / ((freedom - size) * (freedom - size - 3))

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        rest = rng.standard_normal((*shape, len(self.mean))) * self.rest
        kept = rng.standard_normal((*shape, len(self.whitener))) - rest @ self.whitener.T
        return np.asarray(self.mean + kept @ self.colour.T + rest)


@dataclass(frozen=True, kw_only=True)
class Coefficients(Output):
    """Stands in for all the outputs that share an error model. Its coordinate counts the components of ξ."""

    parts: tuple[Output, ...]
    positions: tuple[Array, ...]
    model: ErrorModel

    @classmethod
    def create(cls, parts: tuple[Output, ...], count: int, model: ErrorModel, independent: bool) -> "Coefficients":
        """The error of the estimated mean is the same in all `count` experiments.

        With `independent`, each gets a variance of its own that is no smaller in any direction.
        """
        own = [part.measured for part in parts if part.measured]
        positions, size = tuple(by_experiment(one, count) for one in own), len(model.whitener)
        curves = np.hstack([one.values[rows] for one, rows in zip(own, positions, strict=True)])
        variance = 1 + (count if independent else 1) / model.curves
        factor = np.linalg.cholesky((np.eye(count) + 1 / model.curves) / variance)
        blocks = () if independent or count == 1 else tuple((np.arange(count) * size + i, factor) for i in range(size))
        measured = Measured(
            np.repeat(np.arange(count), size),
            np.tile(np.arange(size, dtype=float), count),
            ((curves - model.mean) @ model.whitener.T).ravel(),
            Noise(np.full(count * size, np.sqrt(variance * model.inflation)), blocks, is_ordered=False),
        )
        name = " + ".join(part.name for part in parts)
        return cls(name, "curve", None, measured, parts=parts, positions=positions, model=model)

    def observe(self, run: Mapping[str, Array], coordinate: str | None, where: Array | None, experiment: int) -> Array:
        curves = [
            part.observe(
                run, coordinate, None if one.coordinate is None else one.coordinate[rows[experiment]], experiment
            )
            for part, rows in zip(self.parts, self.positions, strict=True)
            if (one := part.measured)
        ]
        return np.asarray(self.model.whitener @ np.concatenate(curves))

    def project(self, simulated: Mapping[str, Array]) -> Array:
        """From the parts at their measured values (rows, values)."""
        parts = [simulated[part.name][:, rows] for part, rows in zip(self.parts, self.positions, strict=True)]
        with np.errstate(invalid="ignore"):
            coefficients = np.concatenate(parts, axis=2) @ self.model.whitener.T
        assert self.measured is not None
        return np.asarray(coefficients[:, np.unique(self.measured.experiment)].reshape(len(coefficients), -1))

    def draw_errors(self, rows: int, rng: np.random.Generator) -> dict[str, Array]:
        """For each part, at its measured values."""
        drawn = self.model.draw((rows, len(self.positions[0])), rng)
        pieces = np.split(drawn, np.cumsum([own.shape[1] for own in self.positions]), axis=2)
        return {
            part.name: piece.reshape(rows, -1)[:, np.argsort(own.ravel())]
            for part, own, piece in zip(self.parts, self.positions, pieces, strict=False)
        }
