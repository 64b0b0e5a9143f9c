"""An identified error model, and the measurements as it sees them: a few coefficients for each experiment.

With `noise = "identified"`, the errors are learnt from reference measurements at known parameters
(`likelihoods/errors/identification.py`). The model describes one experiment's *curve*: the values of all such outputs,
end to end. See `docs/error-model.md`. A *point* is one of the values along that curve.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array
from calibrant.model.data.measurements import Measured, Noise, Output, indices_by_experiment


@dataclass(frozen=True)
class ErrorModel:
    """The errors B along one experiment's curve: B = mean + colour ξ (Lebel et al., eq. B.6).

    The coefficients ξ are standard normal, and far fewer than the curve's points. Each belongs to one *component*.
    """

    mean: Array
    """(points,)"""
    colour: Array
    """(points, components)"""
    whitener: Array
    """(components, points): the pseudo-inverse of `colour`, so that ξ = whitener (B − mean)."""
    rest: Array
    """(points,): the sd of the part of the errors that the components leave out."""
    weight: float
    """The share of the plain sample covariance in the blend whose eigenvectors are the components."""
    curves: int
    """The number of reference experiments that it was learnt from."""

    @property
    def inflation(self) -> float:
        """The factor by which an estimated covariance overstates the precision of what is estimated with it.

        It is f (f − 1) / ((f − m)(f − m − 3)), for m components and f = curves − 1 degrees of freedom.
        """
        f = self.curves - 1
        m = len(self.whitener)
        return f * (f - 1) / ((f - m) * (f - m - 3))

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """Draw curves of errors, as an array (*shape, points), with the part that the components leave out."""
        rest = rng.standard_normal((*shape, len(self.mean))) * self.rest
        # The rest has coefficients of its own. Taking them off keeps those of the whole error standard normal.
        coefficients = rng.standard_normal((*shape, len(self.whitener))) - rest @ self.whitener.T
        return np.asarray(self.mean + coefficients @ self.colour.T + rest)


@dataclass(frozen=True, kw_only=True)
class Coefficients(Output):
    """An output that stands in for all those that share an error model.

    Its values are the coefficients of each experiment's curve, and its coordinate counts the components. So a
    likelihood can treat it like any other output with normal noise.
    """

    parts: tuple[Output, ...]
    """The outputs that it stands in for, in their order along the curve."""
    positions: tuple[Array, ...]
    """For each part, the indices (experiments, points) of its measured values, in the order of the coordinate."""
    model: ErrorModel

    @classmethod
    def create(cls, parts: tuple[Output, ...], count: int, model: ErrorModel, independent: bool) -> "Coefficients":
        """Return the stand-in for some outputs, which were measured at the same points in `count` experiments.

        With `independent`, the noise is not correlated between experiments, and is larger to make up for that.
        """
        measurements = [part.measured for part in parts if part.measured]
        positions = tuple(indices_by_experiment(measured, count) for measured in measurements)
        pieces = [measured.values[indices] for measured, indices in zip(measurements, positions, strict=True)]
        curves = np.hstack(pieces)
        coefficients = (curves - model.mean) @ model.whitener.T

        components = len(model.whitener)
        measured = Measured(
            experiment=np.repeat(np.arange(count), components),
            coordinate=np.tile(np.arange(components, dtype=float), count),
            values=coefficients.ravel(),
            noise=_noise_of_coefficients(model, count, independent),
        )
        name = " + ".join(part.name for part in parts)
        return cls(
            name, shape="curve", transform=None, measured=measured, parts=parts, positions=positions, model=model
        )

    def observe(self, run: Mapping[str, Array], coordinate: str | None, where: Array | None, experiment: int) -> Array:
        """Return the coefficients (components,) of a run's curve, at the points measured in an experiment.

        `where` is ignored. The errors' mean is not taken off, since the measured values have had it taken off.
        """
        pieces = []
        for part, indices in zip(self.parts, self.positions, strict=True):
            if part.measured is None:
                continue
            part_coordinate = part.measured.coordinate
            measured_at = None if part_coordinate is None else part_coordinate[indices[experiment]]
            pieces.append(part.observe(run, coordinate, measured_at, experiment))
        return np.asarray(self.model.whitener @ np.concatenate(pieces))

    def project(self, simulated: Mapping[str, Array]) -> Array:
        """Return the coefficients (rows, experiments × components) of simulated values.

        `simulated` holds an array (rows, measured values) for each part. The result has only those experiments that
        this output's `measured` still holds.
        """
        pieces = [simulated[part.name][:, indices] for part, indices in zip(self.parts, self.positions, strict=True)]
        with np.errstate(invalid="ignore"):
            coefficients = np.concatenate(pieces, axis=2) @ self.model.whitener.T

        assert self.measured is not None
        experiments = np.unique(self.measured.experiment)
        return np.asarray(coefficients[:, experiments].reshape(len(coefficients), -1))

    def draw_errors(self, rows: int, rng: np.random.Generator) -> dict[str, Array]:
        """Draw errors for each part, as an array (rows, measured values) in the order of its measurements."""
        experiment_count = len(self.positions[0])
        curves = self.model.draw((rows, experiment_count), rng)
        ends = np.cumsum([indices.shape[1] for indices in self.positions])
        pieces = np.split(curves, ends[:-1], axis=2)

        errors = {}
        for part, indices, piece in zip(self.parts, self.positions, pieces, strict=True):
            to_measured_order = np.argsort(indices.ravel())
            errors[part.name] = piece.reshape(rows, -1)[:, to_measured_order]
        return errors


def _noise_of_coefficients(model: ErrorModel, count: int, independent: bool) -> Noise:
    """Return the noise on the coefficients of `count` experiments, which lie one experiment after another.

    The model's mean was estimated from n curves, so it has an error of its own, which is the same in all experiments.
    One coefficient's covariance between experiments is therefore I + 1 / n, with 1 / n added to every entry. With
    `independent`, that is replaced by its largest eigenvalue, 1 + count / n, which is no smaller in any direction.
    Either is multiplied by the model's `inflation`.
    """
    components = len(model.whitener)
    blocks: tuple[tuple[Array, Array], ...] = ()
    if independent or count == 1:
        variance = 1 + count / model.curves
    else:
        variance = 1 + 1 / model.curves
        correlation = (np.eye(count) + 1 / model.curves) / variance
        factor = np.linalg.cholesky(correlation)
        blocks = tuple((np.arange(count) * components + component, factor) for component in range(components))

    sd = np.full(count * components, np.sqrt(variance * model.inflation))
    return Noise(sd, blocks, is_ordered=False)
