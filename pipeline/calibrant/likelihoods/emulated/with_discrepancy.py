"""The likelihood of an output that has both an emulator and a discrepancy."""

import numpy as np
from scipy import linalg

from calibrant.arrays import Array
from calibrant.emulators.curves import square_root
from calibrant.likelihoods.emulated.link import Link
from calibrant.likelihoods.errors.discrepancy import Field

_SHARE, _MOST_COMPONENTS, _MOST_LATENT = 0.99, 8, 200


class DiscrepantTerm:
    """The emulator's error enters through its leading components, scaled up to the variance of them all."""

    rows_at_once = 64

    def __init__(self, output: str, measured: Array, links: list[Link], field: Field) -> None:
        self.output, self.links, self._field = output, links, field
        self.positions = np.concatenate([link.positions for link in links])
        self._measured, self._effects = measured[None], []
        most = int(
            np.clip(_MOST_LATENT // sum(len(one.sites) * len(one.emulator.parts) for one in links), 1, _MOST_COMPONENTS)
        )
        start = 0
        for link in links:
            rows = start + np.arange(len(link.site))
            for part in link.emulator.parts:
                shapes = np.sqrt(part.variances)[:, None] * part.basis[:, link.column]
                sizes = np.sum(shapes**2, axis=1) + 1e-300
                order = np.argsort(-sizes)
                kept = order[: min(most, 1 + int(np.sum(np.cumsum(sizes[order]) < _SHARE * sizes.sum())))]
                effect = np.zeros((len(self.positions), len(link.sites), len(kept)))
                effect[rows, link.site] = shapes[kept].T * np.sqrt(sizes.sum() / sizes[kept].sum())
                self._effects.append(effect)
            start += len(link.site)

    def __call__(self, values: Array, measured: Array | None) -> Array:
        predictions = [link.predict(values) for link in self.links]
        means = [
            link.emulator.offset[link.column] + link.spread(np.concatenate([weights for weights, _ in own], axis=2))
            for link, own in zip(self.links, predictions, strict=True)
        ]
        residuals = (self._measured if measured is None else measured)[:, self.positions] - np.hstack(means)
        roots, total = [square_root(covariance) for own in predictions for _, covariance in own], np.empty(len(values))
        for row, own in enumerate(values):
            effects = [
                (root[row].T @ effect).reshape(len(effect), -1)
                for root, effect in zip(roots, self._effects, strict=True)
            ]
            gram, constant = self._field.gram(own, np.column_stack([*effects, residuals[row]]))
            gram.flat[:: len(gram) + 1] += np.append(np.ones(len(gram) - 1), 1e-9) + 1e-12 * gram.diagonal()
            factor, failed = linalg.lapack.dpotrf(gram, lower=True)
            # The last pivot's square is the residuals' misfit once the emulator's errors are integrated out.
            total[row] = (
                -np.inf if failed else constant - np.log(factor.diagonal()[:-1]).sum() - 0.5 * factor[-1, -1] ** 2
            )
        return total
