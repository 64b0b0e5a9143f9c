"""The evidence for a component under a linearised model: the density of the summaries, with all else integrated out.

An output's summaries are t = Jθ + Ee + Uu + errors with the covariance B, where θ are the parameters, e an emulator's
error, and u the specimens' own values. The integral needs of the output only det B, and XᵀB⁻¹X for X = [t J E U].
"""

from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from calibrant.arrays import Array
from calibrant.infer.misfit.linearised import Linearised
from calibrant.model.misfit.joint import covariance_of, experiments_of, root_between, specimen_columns
from calibrant.model.misfit.terms import Component, Kind, Term


class Fit(NamedTuple):
    log_evidence: float
    """Up to a constant."""
    step: Array
    """From the linearisation's centre to the mean of the parameters, in the sampler's coordinates."""


class Evidence:
    """Fits components. It remembers each output's last few, since a chain changes one output's terms at a time."""

    def __init__(self, linearised: Linearised, has_specimens: bool) -> None:
        self._covariances = linearised.covariances
        self._basis = linearised.basis
        self._experiments = experiments_of(self._covariances)
        size = len(self._basis)

        self._columns = {}
        for name, covariances in self._covariances.items():
            summaries = covariances.summaries
            at_values = [
                summaries.target - summaries.fit,
                summaries.slopes @ self._basis,
                linearised.emulator_errors[name],
            ]
            columns = [summaries.weights.T @ np.column_stack(at_values)]
            columns += [specimen_columns(summaries, index, self._experiments) for index in range(size * has_specimens)]
            self._columns[name] = np.asfortranarray(np.hstack(columns))

        to_basis = linalg.block_diag(1, self._basis)
        self._fixed_gram = to_basis.T @ linearised.fixed_gram @ to_basis
        self._error_count = next(iter(linearised.emulator_errors.values())).shape[1]
        self._root = cache(partial(root_between, covariances=self._covariances))
        self._of_output = lru_cache(4 * len(self._columns))(self._gram_of_output)

    def __call__(self, component: Component) -> Fit:
        try:
            return self._fit(component)
        except np.linalg.LinAlgError:
            return Fit(-np.inf, np.zeros(len(self._basis)))

    def _fit(self, component: Component) -> Fit:
        size = len(self._basis)
        by_output = [
            self._of_output(name, tuple(term for term in component if term.output == name)) for name in self._columns
        ]
        log_det = sum(of_output for _, of_output in by_output)

        # Of U, only the columns of the parameters that differ are kept, and mixed into those of standard normals.
        first = 1 + size + self._error_count
        count = len(self._experiments)
        specimens = [term for term in component if term.pattern.kind == Kind.SPECIMENS]
        mixing = np.eye(len(by_output[0][0]), first + count * len(specimens))
        mixing[first:] = 0
        for number, term in enumerate(specimens):
            rows = slice(first + term.pattern.index * count, first + (term.pattern.index + 1) * count)
            mixing[rows, first + number * count : first + (number + 1) * count] = term.size * self._root(term.pattern)
        gram = mixing.T @ np.add.reduce([gram for gram, _ in by_output]) @ mixing

        gram[: 1 + size, : 1 + size] += self._fixed_gram
        latent = np.arange(1 + size, len(gram))
        gram[latent, latent] += 1
        factor = _cholesky(gram[1:, 1:])
        mean, _ = linalg.lapack.dpotrs(factor, gram[1:, 0], lower=True)
        log_det += 2 * np.log(factor.diagonal()).sum()
        return Fit(float(gram[0, 1:] @ mean - gram[0, 0] - log_det) / 2, self._basis @ mean[:size])

    def _gram_of_output(self, name: str, terms: tuple[Term, ...]) -> tuple[Array, float]:
        """Return XᵀB⁻¹X and log det B."""
        columns = self._columns[name]
        if len(terms) == 1:  # That is the stated noise.
            return columns.T @ columns / terms[0].size ** 2, 2 * len(columns) * float(np.log(terms[0].size))
        factor = _cholesky(covariance_of(terms, self._covariances[name]).T)
        whitened, _ = linalg.lapack.dtrtrs(factor, columns, lower=True)
        return whitened.T @ whitened, 2 * float(np.log(factor.diagonal()).sum())


def _cholesky(matrix: Array) -> Array:
    """Return the lower factor of a matrix, which it may overwrite, without the checks that cost as much here."""
    factor, has_failed = linalg.lapack.dpotrf(matrix, lower=True, overwrite_a=True, clean=False)
    if has_failed:
        raise np.linalg.LinAlgError("the covariance is not positive definite")
    return np.asarray(factor)
