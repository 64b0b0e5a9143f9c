"""An output's discrepancy as a Gaussian process, together with normal noise (Goulet's eq. 13.2).

The residuals, measured less simulated, are normal with the covariance Σ = K + N, which `solvers.covariance` defines.
The correlation between two settings of the controls is a product of kernels, one for each control that has a length.
Settings that differ in any other control are independent, so Σ is block diagonal. With specimens, all experiments are.

Here `values` is a single row of the sampled quantities. Where `sds` (measured values,) are given, they replace the
noise's own.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.model.data.data import Data
from calibrant.model.data.measurements import Measured, Output, coordinate_or_zeros, selection
from calibrant.model.errors.correlated import previous_on_curve
from calibrant.model.errors.distributions.normal import LOG_TWO_PI
from calibrant.model.errors.solvers.choice import Factoriser
from calibrant.model.errors.solvers.covariance import Covariance, Factor, Group, Whitening, correlation_matrix
from calibrant.model.priors.prior import Prior
from calibrant.simulators.simulator import Inputs

Place = tuple[Inputs, Array | None]
"""Somewhere to draw the discrepancy: a setting of the controls, and the coordinates there, or None for a scalar."""
EXPERIMENT = "the experiment"
"""With specimens, a place lies in the experiment whose index its controls hold under this key, or else in a new one."""


class _Points(NamedTuple):
    """Where the process is wanted: at the measured values first, and then at the other places."""

    sites: list[Inputs]
    """The distinct settings of the controls."""
    site: Array
    """Each point's index in `sites`: (points,)."""
    coordinate: Array
    """Each point's coordinate, or 0 for a scalar: (points,)."""


class GPDiscrepancy:
    """The joint distribution of an output's discrepancy and noise, at some of its measured values and at other places.

    Attributes:
        size: The number of measured values, which come first among the points.
        total: The number of points, with those of the other places.
        blocks: The diagonal blocks of Σ. With other places, only the blocks that hold one of their points.
    """

    def __init__(
        self, prior: Prior, data: Data, output: Output, positions: Array | None = None, places: Sequence[Place] = ()
    ) -> None:
        """Lay out the measured values at `positions`, by default all, and then the `places`."""
        assert output.discrepancy and output.measured
        measured = output.measured if positions is None else selection(output.measured, positions)
        names = [control.name for control in data.controls] + ([EXPERIMENT] if prior.populations else [])
        points = _locate_points(names, data, measured, places)
        self.size = len(measured.values)
        self.total = len(points.site)

        # Sites are in one block if they agree in every control that has no length.
        independent = [name for name in names if name not in output.discrepancy.lengths]
        keys = [[site[name] for name in independent] for site in points.sites]
        label_of_site = np.array([keys.index(key) for key in keys])
        labels = label_of_site[points.site]
        # A covariance may tie the noise of any two values.
        memberships = [np.arange(self.total)] if measured.noise.blocks else _indices_by_label(labels)

        self.blocks = []
        for members in memberships:
            if not places or members.max() >= self.size:
                self.blocks.append(Block(prior, data, output, measured, points, label_of_site, members))

    def factors(self, values: Array, sds: Array | None = None) -> Iterator[tuple[Array, Factor]]:
        """Yield the points' positions and the factor of each block of Σ. Raises `LinAlgError` at absurd values."""
        for block in self.blocks:
            yield block.positions, block.factoriser.factor(block.covariance(values), block.noise(values, sds))

    def gram(self, values: Array, columns: Array, sds: Array | None = None) -> tuple[Array, float]:
        """Return columnsᵀ Σ⁻¹ columns (k, k) for `columns` (points, k), and the log-density of zero residuals.

        Where Σ cannot be factorised, the result is zeros and −inf.
        """
        count = columns.shape[1]
        gram = np.zeros((count, count))
        log_det = 0.0
        try:
            for positions, factor in self.factors(values, sds):
                gram = gram + factor.gram(columns[positions])
                log_det += factor.log_det
        except np.linalg.LinAlgError:
            return np.zeros_like(gram), -np.inf
        return gram, -0.5 * (log_det + self.size * LOG_TWO_PI)

    def log_density(self, values: Array, residuals: Array, sds: Array | None = None) -> float:
        """Return the normal log-density of the `residuals` (points,)."""
        gram, at_zero = self.gram(values, residuals[:, None], sds)
        return float(at_zero - 0.5 * max(gram[0, 0], 0))

    def solve(self, values: Array, columns: Array, sds: Array | None = None) -> Array:
        """Return Σ⁻¹ times `columns` (points, k)."""
        solved = np.empty_like(columns)
        for positions, factor in self.factors(values, sds):
            solved[positions] = factor.solve(columns[positions])
        return solved

    def draw(
        self, values: Array, residuals: Array, rng: np.random.Generator, sds: Array | None = None, times: int = 1
    ) -> Array:
        """Return draws (times, points) of the discrepancy, given the `residuals` (measured values,).

        They are at the other places if there are any, and else at the measured values.
        """
        # The other places have no precision, so the zeros that stand for their residuals count for nothing.
        padded = np.zeros((self.total, times))
        padded[: self.size] = residuals[:, None]

        drawn = np.empty((self.total, times))
        for positions, factor in self.factors(values, sds):
            drawn[positions] = factor.draw(padded[positions], rng)
        return drawn[self.size :].T if self.total > self.size else drawn.T


class Block:
    """Points whose errors are independent of all others.

    Attributes:
        positions: Their indices among all the points, in the order of their first coordinate.
    """

    def __init__(
        self,
        prior: Prior,
        data: Data,
        output: Output,
        measured: Measured,
        points: _Points,
        label_of_site: Array,
        members: Array,
    ) -> None:
        """Take the `members` of the `points`. Sites that differ in their label have independent discrepancies."""
        assert output.discrepancy
        self._discrepancy = output.discrepancy
        self._noise = measured.noise
        self._sampled_names = prior.names
        self._coordinate_names = list(measured.field or [str(data.coordinate)])

        coordinates = measured.coordinates_at(points.coordinate[members])
        order = np.argsort(coordinates[:, 0], kind="stable")
        coordinates = coordinates[order]
        self.positions = members[order]
        self._is_measured = self.positions < len(measured.values)
        self._measured_positions = self.positions[self._is_measured]

        used_sites, site = np.unique(points.site[self.positions], return_inverse=True)
        self._has_same_label = label_of_site[used_sites][:, None] == label_of_site[used_sites]
        by_site = {name: np.array([points.sites[index][name] for index in used_sites]) for name in points.sites[0]}
        self._site_controls = {name: by_site[name] for name in self._discrepancy.lengths if name in by_site}

        weights = np.ones(len(members))
        for name in self._discrepancy.proportional_to:
            weights *= by_site[name][site] if name in by_site else coordinates[:, self._coordinate_names.index(name)]
        with np.errstate(divide="ignore"):
            inverse_sd = self._on_points(1 / self._noise.sd[self._measured_positions])
        # Errors that are only proportional have an sd of 0 here, and are always given their own.
        inverse_sd[np.isinf(inverse_sd)] = 0
        self._group = Group(self._discrepancy.kernel, coordinates, site, weights, inverse_sd)
        self.factoriser = Factoriser(self._group)

        # Noise is correlated within an experiment. A point that was not measured counts as one of its own.
        self._experiment = -1 - np.arange(len(members))
        self._experiment[self._is_measured] = measured.experiment[self._measured_positions]
        self._previous, self._distances = previous_on_curve(self._group.coordinate, self._experiment)
        self._given_correlation = _given_correlation(measured, len(points.site), self.positions)

    def covariance(self, values: Array) -> Covariance:
        """Return K."""
        lengths = {name: self._value_of(length, values) for name, length in self._discrepancy.lengths.items()}

        site_correlation = self._has_same_label.astype(float)
        if len(site_correlation) > 1:
            for name, by_site in self._site_controls.items():
                site_correlation *= correlation_matrix(self._discrepancy.kernel, by_site[:, None] / lengths[name])
        along_coordinates = np.array([lengths.get(name, 1.0) for name in self._coordinate_names])
        scale = self._value_of(self._discrepancy.scale, values)
        return Covariance(self._group, scale, along_coordinates, site_correlation)

    def noise(self, values: Array, sds: Array | None = None) -> Whitening:
        """Return the noise."""
        if sds is None:
            level = self._value_of(self._noise.estimated or 1.0, values)
            inverse_sd = self._group.inverse_sd / level
        else:
            level = None
            inverse_sd = self._on_points(1 / sds[self._measured_positions])
        lengths = np.array([self._value_of(length, values) for length in self._noise.correlation_lengths])
        if not lengths.size:
            return Whitening(inverse_sd, level, correlation=self._given_correlation)

        if len(self._coordinate_names) > 1:
            correlation = correlation_matrix("exponential", self._group.coordinates / lengths)
            correlation *= self._experiment[:, None] == self._experiment
            return Whitening(inverse_sd, correlation=correlation)

        # W gives the innovations, as in `correlated.py`.
        in_lengths = self._distances / lengths
        innovation_sds = np.sqrt(-np.expm1(-2 * in_lengths))
        off_diagonal = -np.exp(-in_lengths) * inverse_sd[self._previous] / innovation_sds
        return Whitening(inverse_sd / innovation_sds, previous=self._previous, off_diagonal=off_diagonal)

    def _on_points(self, at_measured: Array) -> Array:
        """Return numbers for the block's measured values as an array for all its points, with 0 at the others."""
        on_points = np.zeros(len(self.positions))
        on_points[self._is_measured] = at_measured
        return on_points

    def _value_of(self, quantity: str | float, values: Array) -> float:
        """Return `quantity` itself if it is a number, or else the entry that it names in `values`."""
        return float(values[self._sampled_names.index(quantity)]) if isinstance(quantity, str) else quantity


def _locate_points(names: list[str], data: Data, measured: Measured, places: Sequence[Place]) -> _Points:
    """Return the site and the coordinate of each of the measured values, and then of the places' points."""
    site_numbers: dict[tuple[float | str, ...], int] = {}

    def site_of(controls: Inputs) -> int:
        """Return the number of a setting's site, giving it the next number if it is new."""
        key = tuple(controls.get(name, -1) for name in names)
        return site_numbers.setdefault(key, len(site_numbers))

    settings = [{**experiment.controls, EXPERIMENT: index} for index, experiment in enumerate(data.experiments)]
    site_of_experiment = np.array([site_of(setting) for setting in settings])
    point_sites = [site_of_experiment[measured.experiment]]
    coordinates = [coordinate_or_zeros(measured)]

    for controls, place_coordinates in places:
        if measured.coordinate is None or place_coordinates is None:
            place_coordinates = np.zeros(1)
        point_sites.append(np.full(len(place_coordinates), site_of(controls)))
        coordinates.append(place_coordinates)

    sites: list[Inputs] = [dict(zip(names, key, strict=True)) for key in site_numbers]
    return _Points(sites, np.concatenate(point_sites), np.concatenate(coordinates))


def _indices_by_label(labels: Array) -> list[Array]:
    """Return, for each distinct one of the integer `labels` in ascending order, the indices at which it occurs."""
    order = np.argsort(labels, kind="stable")
    starts = np.flatnonzero(np.diff(labels[order])) + 1
    return np.split(order, starts)


def _given_correlation(measured: Measured, total: int, positions: Array) -> Array | None:
    """Return the correlation that a `covariance` gives the noise at some `positions` among `total` points, or None."""
    if not measured.noise.blocks:
        return None
    matrix = np.eye(total)
    for correlated, factor in measured.noise.blocks:
        matrix[np.ix_(correlated, correlated)] = factor @ factor.T
    return np.asarray(matrix[np.ix_(positions, positions)])
