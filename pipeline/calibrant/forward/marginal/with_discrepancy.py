"""The likelihood of an output that has both an emulator and a discrepancy.

The residuals r from the emulator's mean are normal with the covariance Σ + U Uᵀ. Σ is that of the discrepancy and the
noise, which a `GPDiscrepancy` factorises. U (measured values, latent errors) is a root of the emulator's covariance,
with a column for each site and each leading component. By Woodbury's identity, with M = I + UᵀΣ⁻¹U,

    log-density = log N(0; Σ) − ½ log det M − ½ (rᵀΣ⁻¹r − rᵀΣ⁻¹U M⁻¹ UᵀΣ⁻¹r)
"""

import numpy as np
from scipy import linalg

from calibrant.arrays import Array, square_root
from calibrant.forward.emulators.curves import Part
from calibrant.forward.link import Link
from calibrant.model.errors.discrepancy import GPDiscrepancy

# A part keeps the leading components that hold this share of its variance, within the two limits below.
_VARIANCE_SHARE = 0.99
# The most components of one part, and the most columns of U, since every column is solved against Σ at each evaluation.
# A part always keeps one component, even if U then has more columns.
_MOST_COMPONENTS = 8
_MOST_LATENT_ERRORS = 200


class DiscrepantTerm:
    """The log-density of some links' measured values, which are independent of all others, under a discrepancy.

    The emulator's error enters through its leading components, scaled up to the variance of them all.
    """

    # The size of a batch of parameters. Larger ones predict with fewer calls, but take more memory.
    rows_at_once = 64

    def __init__(self, output: str, measured: Array, links: list[Link], process: GPDiscrepancy) -> None:
        """Take all the output's `measured` values, and the `process` at just those of the links, one after another."""
        self.output = output
        self.links = links
        self.positions = np.concatenate([link.positions for link in links])
        self._process = process
        self._measured = measured[None]

        errors_per_component = sum(len(link.sites) * len(link.emulator.parts) for link in links)
        most_components = int(np.clip(_MOST_LATENT_ERRORS // errors_per_component, 1, _MOST_COMPONENTS))

        # For every part of every link, what one sd of each weight adds: (measured values, sites, leading components).
        self._effects = []
        start = 0
        for link in links:
            link_values = start + np.arange(len(link.site_of_value))
            for part in link.emulator.parts:
                shapes = _leading_shapes(part, link.column_of_value, most_components)
                effect = np.zeros((len(self.positions), len(link.sites), shapes.shape[1]))
                effect[link_values, link.site_of_value] = shapes
                self._effects.append(effect)
            start += len(link.site_of_value)

    def __call__(
        self, values: Array, level: Array, measured: Array | None, fits_size: bool, emulator_weight: float
    ) -> Array:
        """Return the log-density (rows,) at each row of the sampled quantities `values` (rows, quantities).

        The arguments are those of a `Term`. The process reads the noise's level itself, and no size is fitted.
        """
        if measured is None:
            measured = self._measured

        means = []
        site_roots = []
        for link in self.links:
            predictions = link.predict(values, emulator_weight)
            weights = np.concatenate([part_weights for part_weights, _ in predictions], axis=2)
            means.append(link.at_measurements(weights))
            site_roots += [square_root(covariance) for _, covariance in predictions]
        residuals = measured[:, self.positions] - np.hstack(means)

        if emulator_weight == 0:
            return np.array([self._process.log_density(*row) for row in zip(values, residuals, strict=True)])

        log_density = np.empty(len(values))
        for row, row_values in enumerate(values):
            error_columns = []
            for site_root, effect in zip(site_roots, self._effects, strict=True):
                error_columns.append((site_root[row].T @ effect).reshape(len(effect), -1))
            log_density[row] = self._log_density(row_values, error_columns, residuals[row])
        return log_density

    def _log_density(self, values: Array, error_columns: list[Array], residuals: Array) -> float:
        """Return the log-density of the `residuals` r at one row of `values`, where `error_columns` make up U.

        One Cholesky factor gives all of it: that of [U r]ᵀ Σ⁻¹ [U r], with the identity added over U's columns. Its
        leading block is the factor of M. Its last pivot's square is the residuals' misfit once the emulator's errors
        are integrated out.
        """
        gram, at_zero = self._process.gram(values, np.column_stack([*error_columns, residuals]))

        # The two small terms keep the matrix positive definite despite rounding, even if the residuals are zero.
        identity = np.append(np.ones(len(gram) - 1), 1e-9)
        gram.flat[:: len(gram) + 1] += identity + 1e-12 * gram.diagonal()
        factor, failed = linalg.lapack.dpotrf(gram, lower=True)
        if failed:
            return -np.inf

        half_log_det = np.log(factor.diagonal()[:-1]).sum()
        misfit = factor[-1, -1] ** 2
        return float(at_zero - half_log_det - 0.5 * misfit)


def _leading_shapes(part: Part, columns: Array, most: int) -> Array:
    """Return one sd of each of a part's largest components, at the `columns` of its curve: (columns, components).

    At `most` so many are kept, and they are scaled up until they have the summed variance of all.
    """
    shapes = np.sqrt(part.variances)[:, None] * part.basis[:, columns]
    variances = np.sum(shapes**2, axis=1) + 1e-300
    total = variances.sum()

    largest_first = np.argsort(-variances)
    falls_short = np.cumsum(variances[largest_first]) < _VARIANCE_SHARE * total
    needed = 1 + int(np.sum(falls_short))
    kept = largest_first[: min(most, needed)]
    return np.asarray(shapes[kept].T * np.sqrt(total / variances[kept].sum()))
