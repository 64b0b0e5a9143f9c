"""The likelihood of experiments that are each one *realisation* of a stochastic simulator.

An experiment's true curves are the emulators' mean plus scatter, which is normal on the emulators' scale. The
measurements' own errors come on top, and the scatter is integrated out. That is exact for normal errors on the same
scale. For all others it is Laplace's approximation, about the likeliest scatter.

`means` holds each measured output's emulated mean by its name, as (rows, measured values). `values` holds the sampled
quantities (rows, quantities).
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from calibrant.arrays import Array
from calibrant.forward.emulated import Emulated
from calibrant.forward.link import Link
from calibrant.forward.scatter.autoregression import Autoregression, Process
from calibrant.forward.scatter.latent_scatter import LatentScatter, Mode
from calibrant.model.data.data import Data
from calibrant.model.data.measurements import Case
from calibrant.model.errors.errors import Errors
from calibrant.model.errors.measurement import MeasurementErrors
from calibrant.model.forward import Forward

# The search for the likeliest scatter ends once no value moves by this share of its error, or after so many steps.
_SETTLED_MOVE = 0.01
_MOST_STEPS = 12
# A count's mean falls by at most this factor in a step, and not below the margin unless the emulator's mean does. At
# that margin, the quadratic of a count of 0 has about the area of its true density.
_LARGEST_FALL = 3.0
_MARGIN_IN_COUNTS = 0.2
# No measurement counts as surer than this many times the scatter, which keeps the algebra finite.
_LARGEST_WEIGHT = 1e16


class CaseScatter(NamedTuple):
    """The scatter of all the measured outputs of one case, which is a choice of the controls that select emulators."""

    model: Autoregression
    columns: Mapping[str, Array]
    """For each output, the model's column of each point of its emulator's curve."""


class _Case:
    """One case's experiments as realisations, and where each of their measured values lies in those."""

    def __init__(
        self, scatter: CaseScatter, links: Mapping[str, Link], errors: Mapping[str, MeasurementErrors]
    ) -> None:
        self.links = links
        self._model = scatter.model
        self._region = next(iter(links.values())).region
        column_count = len(scatter.model.sizes)

        experiments_of_values = {name: errors[name].measured.experiment[link.positions] for name, link in links.items()}
        experiments = np.unique(np.concatenate(list(experiments_of_values.values())))
        self._sites = np.empty((len(experiments), len(self._region.names)))
        self._cell_count = len(experiments) * column_count

        # For each output, a matrix (its values in this case, experiments × columns) that reads the scatter at them.
        self.readers = {}
        for name, link in links.items():
            realisations = np.searchsorted(experiments, experiments_of_values[name])
            self._sites[realisations] = link.sites[link.site_of_value]
            columns = scatter.columns[name][link.column_of_value]
            cells = (np.arange(len(columns)), realisations * column_count + columns)
            shape = (len(columns), self._cell_count)
            self.readers[name] = sparse.csr_array((scatter.model.sizes[columns], cells), shape=shape)

    @property
    def numbers_per_row(self) -> int:
        return int(self._cell_count * (1 + self._model.coefficients.shape[1] + self._model.loadings.shape[1]))

    def process(self, values: Array) -> Process:
        """Return the process of every experiment at each row of `values`, one row's after another."""
        x = self._region.with_parameters(self._sites, values)
        return self._model.at(x.reshape(-1, x.shape[-1]))

    def mode(self, latent: LatentScatter, weights: Mapping[str, Array], linear_terms: Mapping[str, Array]) -> Mode:
        """Return the likeliest scatter, given each output's weights and linear_terms at all its measured values."""
        cell_weights = sum(
            weights[name][:, link.positions] @ self.readers[name] ** 2 for name, link in self.links.items()
        )
        cell_terms = sum(
            linear_terms[name][:, link.positions] @ self.readers[name] for name, link in self.links.items()
        )
        shape = (-1, len(self._model.sizes))
        return latent.mode(np.minimum(cell_weights, _LARGEST_WEIGHT).reshape(shape), np.reshape(cell_terms, shape))

    def read(self, scatter: Array, into: Mapping[str, Array]) -> None:
        """Write the realisations' scatter into each output's array (rows, measured values), at this case's values."""
        for name, link in self.links.items():
            into[name][:, link.positions] = scatter.reshape(-1, self._cell_count) @ self.readers[name].T


class _Fit(NamedTuple):
    """What `log_density` and `squares` return."""

    log_density: Array
    squares: Array


class _Quadratic(NamedTuple):
    """The log density of one output's measurements, to second order in the scatter. All are (rows, measured values)."""

    truth: Array
    """The output's values about which it is expanded."""
    scatter: Array
    """The scatter that would give those."""
    slopes: Array
    """The values' derivative by the scatter."""
    gradient: Array
    """The log density's derivative by the scatter."""
    weights: Array
    """Its expected curvature, with the sign reversed."""


class ScatterErrors(Errors):
    """The distribution of the measurements about the emulators' mean: physical scatter, and then their own noise."""

    has_scatter = True

    def __init__(self, emulated: Emulated, scatter: Mapping[Case, CaseScatter]) -> None:
        super().__init__(emulated.prior, emulated.data)
        self._scatter = scatter

        links_by_case: dict[Case, dict[str, Link]] = {}
        for name, links in emulated.links.items():
            for link in links:
                links_by_case.setdefault(link.case, {})[name] = link
        self.cases = [_Case(scatter[case], links, self.noise) for case, links in links_by_case.items()]

    def rebuilt(self, data: Data, forward: Forward) -> "ScatterErrors":
        assert isinstance(forward, Emulated)
        return ScatterErrors(forward, self._scatter)

    @property
    def numbers_per_row(self) -> int:
        return sum(case.numbers_per_row for case in self.cases)

    def log_density(self, means: Mapping[str, Array], values: Array) -> Array:
        """Return the log density (rows,) of all the measurements."""
        with np.errstate(all="ignore"):
            return np.asarray(np.nan_to_num(self._fit(means, values).log_density, nan=-np.inf, neginf=-np.inf))

    def squares(self, means: Mapping[str, Array], values: Array) -> Array:
        """Return the measurements' squared distance (rows,) from the mean. It is χ² with a degree for each of them."""
        with np.errstate(all="ignore"):
            return self._fit(means, values).squares

    def sample_realisations(
        self, means: Mapping[str, Array], values: Array, rng: np.random.Generator
    ) -> dict[str, Array]:
        """Return each output's values in new realisations of all the experiments, without the measurements' errors."""
        scatter = {name: np.zeros_like(mean) for name, mean in means.items()}
        for case in self.cases:
            case.read(case.process(values).draw(rng), into=scatter)

        truths = {}
        for name, mean in means.items():
            truth, _ = self._expanded(name, self._compressed(name, mean) + scatter[name])
            truths[name] = self.noise[name].within_range(truth, resolution=np.inf)
        return truths

    def _fit(self, means: Mapping[str, Array], values: Array) -> _Fit:
        """Return the fit at the likeliest realisations. Fisher's scoring finds them, starting from the measurements."""
        latent = [LatentScatter(case.process(values)) for case in self.cases]
        truths = {name: np.tile(errors.fitting_values(), (len(values), 1)) for name, errors in self.noise.items()}
        centres = {name: self._compressed(name, mean) for name, mean in means.items()}

        for _ in range(1 if self._is_linear else _MOST_STEPS):
            quadratics = {name: self._quadratic(name, truths[name], centres[name], values) for name in means}
            weights = {name: quadratic.weights for name, quadratic in quadratics.items()}
            linear_terms = {
                name: quadratic.weights * quadratic.scatter + quadratic.gradient
                for name, quadratic in quadratics.items()
            }
            modes = [case.mode(prior, weights, linear_terms) for case, prior in zip(self.cases, latent, strict=True)]
            scatter = {name: np.empty_like(centre) for name, centre in centres.items()}
            for case, mode in zip(self.cases, modes, strict=True):
                case.read(mode.scatter, into=scatter)

            largest_move = 0.0
            for name, quadratic in quadratics.items():
                found = self._expanded(name, centres[name] + scatter[name])[0]
                truths[name] = self._kept_from_ends(name, found, quadratic.truth, means[name])
                moves = np.sqrt(quadratic.weights) * (truths[name] - quadratic.truth) / quadratic.slopes
                largest_move = max(largest_move, float(np.abs(np.nan_to_num(moves)).max()))
            if largest_move < _SETTLED_MOVE:
                break

        squares = np.sum([mode.squares.reshape(len(values), -1).sum(axis=1) for mode in modes], axis=0)
        determinants = np.sum([mode.log_determinant.reshape(len(values), -1).sum(axis=1) for mode in modes], axis=0)
        log_density = -0.5 * (squares + determinants)
        for name, quadratic in quadratics.items():
            steps = scatter[name] - quadratic.scatter
            rises = steps * (quadratic.gradient - 0.5 * quadratic.weights * steps)
            log_density += self.noise[name].log_density(quadratic.truth, values) + rises.sum(axis=1)
            squares += np.nansum((quadratic.gradient - quadratic.weights * steps) ** 2 / quadratic.weights, axis=1)
        return _Fit(log_density, squares)

    def _quadratic(self, output: str, truth: Array, centre: Array, values: Array) -> _Quadratic:
        """Return an output's log density expanded about `truth`. `centre` is its mean on the emulator's scale."""
        errors = self.noise[output]
        compressed = self._compressed(output, truth)
        _, slopes = self._expanded(output, compressed)
        weights = np.nan_to_num((slopes / errors.sds(truth, values)) ** 2, posinf=0)
        gradient = np.nan_to_num(slopes * errors.gradient(truth, values), posinf=0, neginf=0)
        return _Quadratic(truth, compressed - centre, slopes, gradient, weights)

    def _kept_from_ends(self, output: str, found: Array, earlier: Array, mean: Array) -> Array:
        """Return where to expand next: at the values `found`, but for counts only part of the way to an end.

        Normal scatter may cross the ends of their range, at which their log density has no quadratic expansion.
        """
        errors = self.noise[output]
        if not errors.noise.is_of_counts:
            return found
        margin = _MARGIN_IN_COUNTS * errors.unit
        kept = np.maximum(found, np.maximum(earlier / _LARGEST_FALL, np.minimum(mean, margin)))
        if errors.noise.trials is None:
            return np.asarray(kept)
        return np.asarray(np.minimum(kept, 1 - np.maximum((1 - earlier) / _LARGEST_FALL, np.minimum(1 - mean, margin))))

    @property
    def _is_linear(self) -> bool:
        """Whether all errors are normal on the emulators' scale, so that one step finds the likeliest scatter."""
        is_compressed = any(link.emulator.transform.is_active for case in self.cases for link in case.links.values())
        return not is_compressed and all(errors.measured.is_plain for errors in self.noise.values())

    def _links(self, output: str) -> Iterator[Link]:
        return (case.links[output] for case in self.cases if output in case.links)

    def _compressed(self, output: str, simulated: Array) -> Array:
        """Return an output's values (rows, measured values) on its emulators' scales."""
        compressed = np.empty_like(simulated)
        for link in self._links(output):
            compressed[:, link.positions] = link.emulator.transform.compress(simulated[:, link.positions])
        return compressed

    def _expanded(self, output: str, compressed: Array) -> tuple[Array, Array]:
        """Return an output's values on their own scale again, and their slopes."""
        simulated = np.empty_like(compressed)
        slopes = np.empty_like(compressed)
        for link in self._links(output):
            simulated[:, link.positions] = link.emulator.transform.expand(compressed[:, link.positions])
            slopes[:, link.positions] = link.emulator.transform.slope(compressed[:, link.positions])
        return simulated, slopes
