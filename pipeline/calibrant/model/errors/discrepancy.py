"""An output's discrepancy, integrated out for sampling and drawn afterwards (Goulet's eq. 13.2).

A measurement is simulator + discrepancy + noise. The *discrepancy* is the simulator's own error, a centred Gaussian
process, so the *residuals* (measured less simulated) are normal with a covariance Σ = K + N. N is the noise's. Between
points i and j, at the coordinates t and the controls x,

    Kᵢⱼ = scale² wᵢ wⱼ k((tᵢ − tⱼ) / length) Π k((xᵢ − xⱼ) / that control's length)

where k is the kernel, and w is the product of whatever the discrepancy is `proportional_to`. The product Π is over the
controls that have a length. Points that differ in any other control are in different *families*, and Kᵢⱼ is 0 for them.
A *site* is one setting of the controls.

An array called `values` holds the sampled quantities, among them any estimated scale, lengths and noise level.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.model.data.data import Data
from calibrant.model.data.measurements import Measured, Noise, Output, marginal_noise
from calibrant.model.errors.curve_solvers.choice import Factoriser
from calibrant.model.errors.curve_solvers.covariance import DiscrepancyHyperparameters, Factor, Group, correlation
from calibrant.model.errors.distributions.normal import LOG_TWO_PI
from calibrant.model.priors.prior import Prior
from calibrant.simulators.simulator import Inputs

Place = tuple[Inputs, Array | None]
"""Somewhere to draw the discrepancy: a setting of the controls, and the coordinates there, or None for a scalar."""

# Residuals as large as this count as impossible, well before their squares overflow.
_ABSURD_RESIDUAL = 1e100
# The share of the noise's sd that is kept when conditioning on the discrepancy itself. More would blur what is
# conditioned on, and less would leave the covariance nearer to singular.
_TRACE_OF_NOISE = 0.02


class _Points(NamedTuple):
    """Where a field's points are: its measured values first, then its other places."""

    sites: list[Inputs]
    """The distinct settings of the controls."""
    site: Array
    """Each point's index in `sites`: (points,)."""
    coordinate: Array
    """Each point's coordinate, or 0 for a scalar: (points,)."""


@dataclass(frozen=True)
class _Block:
    """Some of a field's points that are independent of the rest, and so one diagonal block of Σ."""

    positions: Array
    """Their indices among the field's points, in the order of their coordinate."""
    factoriser: Factoriser
    site_controls: Array
    """Each of their sites' values of the controls that have a length: (sites, such controls)."""
    same_family: Array
    """Whether two of their sites agree in all other controls: (sites, sites)."""


class GPDiscrepancy:
    """The joint distribution of an output's discrepancy and noise, at some of its measured values and at other places.

    Attributes:
        size: The number of measured values, which come first among the points.
        total: The number of points, with those of the other places.
    """

    def __init__(
        self,
        prior: Prior,
        data: Data,
        output: Output,
        positions: Array | None = None,
        places: Sequence[Place] = (),
        noise: Noise | None = None,
    ) -> None:
        """Lay out the measured values at `positions` (by default all), then `places`. `noise` replaces the output's."""
        assert output.discrepancy and output.measured
        if positions is None:
            positions = np.arange(len(output.measured.values))
        if noise is None:
            noise = output.measured.noise
        noise = marginal_noise(noise, positions)
        points = _locate_points(data, output.measured, positions, places)

        self.size = len(positions)
        self.total = len(points.coordinate)
        self._discrepancy = output.discrepancy
        self._sampled_names = prior.names
        self._coordinate_name = data.coordinate
        self._controls_with_length = [name for name in output.discrepancy.lengths if name != data.coordinate]
        self._noise_level: str | float = noise.estimated if noise.estimated else 1.0
        # What a factor's log-determinant leaves out of the log-density.
        self._log_normaliser = float(-np.log(noise.sd).sum() - 0.5 * self.size * LOG_TWO_PI)
        self._blocks = self._independent_blocks(points, noise)

    def factors(self, values: Array, only: Array | None = None) -> Iterator[tuple[Array, Factor]]:
        """Yield the points' positions and the factor for each independent block of Σ, at one row of `values`.

        `only` (points,) is a mask: blocks that hold none of its points are skipped. Raises `LinAlgError` at absurd
        values.
        """
        lengths = {name: self._value_of(length, values) for name, length in self._discrepancy.lengths.items()}
        scale = self._value_of(self._discrepancy.scale, values)
        noise_level = self._value_of(self._noise_level, values)
        coordinate_length = lengths.get(str(self._coordinate_name), 1.0)

        for block in self._blocks:
            if only is not None and not only[block.positions].any():
                continue
            site_correlation = self._site_correlation(block, lengths)
            hyper = DiscrepancyHyperparameters(scale, coordinate_length, site_correlation, noise_level)
            yield block.positions, block.factoriser.factor(hyper)

    def gram(self, values: Array, columns: Array) -> tuple[Array, float]:
        """Return columnsᵀ Σ⁻¹ columns (k, k) and the log-density of zero residuals, at one row of `values`.

        `columns` is (points, k). Where Σ cannot be factorised, the result is zeros and −inf.
        """
        count = columns.shape[1]
        gram = np.zeros((count, count))
        log_det = 0.0
        try:
            for positions, factor in self.factors(values):
                gram = gram + factor.gram(columns[positions])
                log_det += factor.log_det
        except np.linalg.LinAlgError:
            return np.zeros_like(gram), -np.inf
        return gram, self._log_normaliser - 0.5 * log_det

    def log_density(self, values: Array, residuals: Array) -> Array:
        """Return the normal log-density (rows,) of each row of `residuals` (rows, points), at that row of `values`.

        It is NaN where a residual is NaN, and −inf where one is absurdly large.
        """
        has_nan = np.isnan(residuals).any(axis=1)
        is_usable = np.abs(residuals).max(axis=1) < _ABSURD_RESIDUAL

        log_density = np.where(has_nan, np.nan, -np.inf)
        for row in np.flatnonzero(is_usable):
            gram, at_zero = self.gram(values[row], residuals[row, :, None])
            log_density[row] = at_zero - 0.5 * max(gram[0, 0], 0)
        return log_density

    def solve(self, values: Array, columns: Array) -> Array:
        """Return Σ⁻¹ times `columns` (points, k), at one row of `values`."""
        solved = np.empty_like(columns)
        for positions, factor in self.factors(values):
            solved[positions] = factor.solve(columns[positions])
        return solved

    def draw(self, values: Array, residuals: Array, rng: np.random.Generator, times: int = 1) -> Array:
        """Draw the discrepancy given each row of `residuals` (rows, measured values), at that row of `values`.

        It is drawn at the other places if there are any, and else at the measured values. The result is
        (times × rows, those points): all the rows in order, `times` over.
        """
        place_points = self.total - self.size
        first_wanted = self.size if place_points > 0 else 0
        is_wanted = np.arange(self.total) >= first_wanted
        # The other places have no precision, so the zeros that stand for their residuals count for nothing.
        padded = np.pad(residuals, ((0, 0), (0, place_points)))

        drawn = np.zeros((times, len(values), self.total))
        for row, row_values in enumerate(values):
            for positions, factor in self.factors(row_values, only=is_wanted):
                repeated = np.repeat(padded[row, positions, None], times, axis=1)
                drawn[:, row, positions] = factor.draw(repeated, rng).T
        return np.asarray(drawn[:, :, is_wanted].reshape(times * len(values), -1))

    def _independent_blocks(self, points: _Points, noise: Noise) -> list[_Block]:
        """Split the points into a block for each family; or keep them in one, if the noise is correlated."""
        precision = np.append(noise.sd**-2.0, np.zeros(self.total - self.size))
        weights = self._weights(points)
        family = self._families(points.sites)
        noise_correlation = _noise_correlation(noise, self.total)
        memberships = _indices_by_label(family[points.site]) if noise_correlation is None else [np.arange(self.total)]

        blocks = []
        for members in memberships:
            positions = members[np.argsort(points.coordinate[members], kind="stable")]
            used_sites, site = np.unique(points.site[positions], return_inverse=True)
            block_correlation = None if noise_correlation is None else noise_correlation[np.ix_(positions, positions)]
            group = Group(
                kernel=self._discrepancy.kernel,
                coordinate=points.coordinate[positions],
                site=site,
                weights=weights[positions],
                precision=precision[positions],
                noise_correlation=block_correlation,
            )

            settings = [points.sites[index] for index in used_sites]
            site_controls = [[setting[name] for name in self._controls_with_length] for setting in settings]
            same_family = family[used_sites][:, None] == family[used_sites]
            blocks.append(_Block(positions, Factoriser(group), np.array(site_controls, dtype=float), same_family))
        return blocks

    def _weights(self, points: _Points) -> Array:
        """Return w (points,): the product of the controls, or the coordinate, to which the sd is proportional."""
        weights = np.ones(self.total)
        for name in self._discrepancy.proportional_to:
            if name == self._coordinate_name:
                weights *= points.coordinate
            else:
                by_site = np.array([setting[name] for setting in points.sites])
                weights *= by_site[points.site]
        return weights

    def _families(self, sites: list[Inputs]) -> Array:
        """Return each site's family (sites,): the index of the first that agrees in every control without a length."""
        keys = []
        for setting in sites:
            keys.append(tuple(value for name, value in setting.items() if name not in self._controls_with_length))
        return np.array([keys.index(key) for key in keys])

    def _site_correlation(self, block: _Block, lengths: dict[str, float]) -> Array:
        """Return the discrepancy's correlation (sites, sites) between a block's sites, from each control's length."""
        site_correlation = block.same_family.astype(float)
        if len(site_correlation) > 1:
            for name, by_site in zip(self._controls_with_length, block.site_controls.T, strict=True):
                distance = (by_site[:, None] - by_site) / lengths[name]
                site_correlation *= correlation(self._discrepancy.kernel, distance)
        return site_correlation

    def _value_of(self, quantity: str | float, values: Array) -> float:
        """Return `quantity` itself if it is a number, or else the entry that it names in one row of `values`."""
        if isinstance(quantity, str):
            return float(values[self._sampled_names.index(quantity)])
        return quantity


def field_given_draws(prior: Prior, data: Data, output: Output, places: Sequence[Place], level: float) -> GPDiscrepancy:
    """Return a field that draws the discrepancy at `places`, given draws of the discrepancy itself at the measurements.

    Such draws hold no noise, but a trace of it keeps the conditioning well posed. `level` is a typical factor on the
    noise's sd.
    """
    assert output.measured is not None
    trace = Noise(_TRACE_OF_NOISE * level * output.measured.noise.sd)
    return GPDiscrepancy(prior, data, output, places=places, noise=trace)


def _locate_points(data: Data, measured: Measured, positions: Array, places: Sequence[Place]) -> _Points:
    """Return the site and the coordinate of each of the measured values at `positions`, then of the places' points."""
    names = [control.name for control in data.controls]
    site_numbers: dict[tuple[float | str, ...], int] = {}

    def site_of(controls: Inputs) -> int:
        """Return the number of a setting's site, giving it the next number if it is new."""
        key = tuple(controls[name] for name in names)
        return site_numbers.setdefault(key, len(site_numbers))

    site_of_experiment = np.array([site_of(experiment.controls) for experiment in data.experiments])
    point_sites = [site_of_experiment[measured.experiment[positions]]]
    coordinates = [np.zeros(len(positions)) if measured.coordinate is None else measured.coordinate[positions]]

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


def _noise_correlation(noise: Noise, points: int) -> Array | None:
    """Return the noise's correlation (points, points), or None if it has none. Points past its own are independent."""
    if not noise.blocks:
        return None
    matrix = np.eye(points)
    for positions, factor in noise.blocks:
        matrix[np.ix_(positions, positions)] = factor @ factor.T
    return matrix
