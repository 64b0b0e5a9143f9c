"""An output's discrepancy, integrated out for sampling and drawn afterwards (Goulet's eq. 13.2)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.observations import Discrepancy, Measured, Noise, Output
from calibrant.likelihoods.errors.curve_solvers import Factor, Group, Hyper, correlation
from calibrant.likelihoods.errors.noise import LOG_TWO_PI, marginal
from calibrant.simulators.simulator import Inputs

Place = tuple[Inputs, Array | None]
"""A setting of the controls, and coordinates there; or None, for a scalar."""


@dataclass(frozen=True)
class _Part:
    positions: Array
    group: Group
    sites: Array
    """Each site's values of the controls that have a length."""
    alike: Array
    """Whether two sites agree in all other controls."""


class Field:
    """The discrepancy and the noise together, at some of an output's measured values and then at other `places`."""

    def __init__(
        self,
        campaign: Campaign,
        output: Output,
        positions: Array | None = None,
        places: Sequence[Place] = (),
        noise: Noise | None = None,
    ) -> None:
        assert output.discrepancy and output.measured
        self._spec, self._names, self._coordinate = output.discrepancy, campaign.space.names, campaign.coordinate
        self._axes = [axis for axis in self._spec.lengths if axis != campaign.coordinate]
        positions = np.arange(len(output.measured.values)) if positions is None else positions
        noise = marginal(noise or output.measured.noise, positions)
        self._level, self.size = noise.estimated or 1.0, len(positions)
        self._constant = float(-np.log(noise.sd).sum() - 0.5 * self.size * LOG_TWO_PI)
        settings, setting, along = _points(campaign, output.measured, positions, places)
        self.total = len(along)
        precision = np.append(noise.sd**-2.0, np.zeros(self.total - self.size))
        weights = np.ones(self.total)
        for name in self._spec.proportional_to:
            weights *= along if name == campaign.coordinate else np.array([one[name] for one in settings])[setting]
        others = [tuple(value for name, value in one.items() if name not in self._axes) for one in settings]
        family = np.array([others.index(one) for one in others])
        tied = _correlation_of(noise, self.total)
        self._parts = []
        for own in [np.arange(self.total)] if tied is not None else _split(family[setting]):
            own = own[np.argsort(along[own], kind="stable")]
            used, site = np.unique(setting[own], return_inverse=True)
            sites = np.array([[settings[one][axis] for axis in self._axes] for one in used], dtype=float)
            group = Group(
                self._spec.kernel,
                along[own],
                site,
                weights[own],
                precision[own],
                None if tied is None else tied[np.ix_(own, own)],
            )
            self._parts.append(_Part(own, group, sites, family[used][:, None] == family[used]))

    def factors(self, values: Array, only: Array | None = None) -> Iterator[tuple[Array, Factor]]:
        """Each independent part's positions and factor, for one row of values. Raises `LinAlgError` at absurd ones."""

        def value(quantity: str | float) -> float:
            return float(values[self._names.index(quantity)]) if isinstance(quantity, str) else quantity

        spec: Discrepancy = self._spec
        lengths = {axis: value(one) for axis, one in spec.lengths.items()}
        hyper = Hyper(value(spec.scale), lengths.get(str(self._coordinate), 1.0), np.ones((1, 1)), value(self._level))
        for part in self._parts:
            if only is not None and not only[part.positions].any():
                continue
            between = part.alike.astype(float)
            for column, axis in zip(part.sites.T, self._axes, strict=True) if len(between) > 1 else ():
                between *= correlation(spec.kernel, (column[:, None] - column) / lengths[axis])
            yield part.positions, part.group.factor(hyper._replace(between=between))

    def gram(self, values: Array, columns: Array) -> tuple[Array, float]:
        """columnsᵀ Σ⁻¹ columns, and the log-density at zero."""
        gram, log_det = np.zeros((columns.shape[1],) * 2), 0.0
        try:
            for positions, factor in self.factors(values):
                gram, log_det = gram + factor.gram(columns[positions]), log_det + factor.log_det
        except np.linalg.LinAlgError:
            return np.zeros_like(gram), -np.inf
        return gram, self._constant - 0.5 * log_det

    def log_density(self, values: Array, residuals: Array) -> Array:
        """For each row of values and of residuals."""
        total = np.where(np.isnan(residuals).any(axis=1), np.nan, -np.inf)
        for row in np.flatnonzero(np.abs(residuals).max(axis=1) < 1e100):
            gram, constant = self.gram(values[row], residuals[row, :, None])
            total[row] = constant - 0.5 * max(gram[0, 0], 0)
        return total

    def solve(self, values: Array, columns: Array) -> Array:
        solved = np.empty_like(columns)
        for positions, factor in self.factors(values):
            solved[positions] = factor.solve(columns[positions])
        return solved

    def draw(self, values: Array, residuals: Array, rng: np.random.Generator, times: int = 1) -> Array:
        """At the other places if there are any, and else at the measured values: the rows of values, `times` over."""
        wanted = np.arange(self.total) >= self.size % self.total
        drawn, padded = (
            np.zeros((times, len(values), self.total)),
            np.pad(residuals, ((0, 0), (0, self.total - self.size))),
        )
        for row, own in enumerate(values):
            for positions, factor in self.factors(own, wanted):
                drawn[:, row, positions] = factor.draw(np.repeat(padded[row, positions, None], times, axis=1), rng).T
        return np.asarray(drawn[:, :, wanted].reshape(times * len(values), -1))


def given_its_draws(campaign: Campaign, output: Output, places: Sequence[Place], level: float) -> Field:
    """For conditioning on draws of the discrepancy itself. A trace of noise keeps that well posed."""
    assert output.measured is not None
    return Field(campaign, output, None, places, Noise(0.02 * level * output.measured.noise.sd))


def _points(
    campaign: Campaign, measured: Measured, positions: Array, places: Sequence[Place]
) -> tuple[list[Inputs], Array, Array]:
    """The distinct settings; and each point's setting and coordinate."""
    given = [one.controls for one in campaign.experiments] + [controls for controls, _ in places]
    keys = [tuple(one[control.name] for control in campaign.controls) for one in given]
    number = {key: index for index, key in enumerate(dict.fromkeys(keys))}
    index, names = np.array([number[key] for key in keys]), [control.name for control in campaign.controls]
    is_curve = measured.coordinate is not None
    alongs = [measured.coordinate[positions] if measured.coordinate is not None else np.zeros(len(positions))]
    alongs += [where if is_curve and where is not None else np.zeros(1) for _, where in places]
    setting = [
        index[measured.experiment[positions]],
        np.repeat(index[len(campaign.experiments) :], list(map(len, alongs[1:]))),
    ]
    return [dict(zip(names, key, strict=True)) for key in number], np.concatenate(setting), np.concatenate(alongs)


def _split(labels: Array) -> list[Array]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def _correlation_of(noise: Noise, size: int) -> Array | None:
    if not noise.blocks:
        return None
    matrix = np.eye(size)
    for positions, factor in noise.blocks:
        matrix[np.ix_(positions, positions)] = factor @ factor.T
    return matrix
