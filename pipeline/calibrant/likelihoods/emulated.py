"""The likelihood through emulators, with their own uncertainty added to the noise."""

from collections.abc import Mapping

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.observations import Measured, Noise
from calibrant.campaign.space import Space
from calibrant.likelihoods.general import GeneralTerm
from calibrant.likelihoods.kronecker import KroneckerTerm
from calibrant.likelihoods.link import Link
from calibrant.likelihoods.noise import levels

# Rows are evaluated in batches whose work arrays hold about this many numbers, to stay in the cache.
_BATCH_NUMBERS = 100_000


class EmulatedLikelihood:
    """Outputs are independent, and so are cases unless a noise covariance ties them."""

    def __init__(self, space: Space, outputs: Mapping[str, tuple[Measured, list[Link]]]) -> None:
        self.space, self.outputs = space, outputs
        self.terms: list[tuple[Noise, KroneckerTerm | GeneralTerm]] = []
        for measured, links in outputs.values():
            alone = all(_part(measured.noise, link.positions) for link in links)
            for group in [[link] for link in links] if alone else [links]:
                positions = np.concatenate([link.positions for link in group])
                noise = _part(measured.noise, positions)
                assert noise is not None
                values = measured.values[positions]
                term = KroneckerTerm.create(group[0], values, noise) if len(group) == 1 else None
                self.terms.append((noise, term or GeneralTerm.create(group, values, noise)))

    def __call__(self, values: Array) -> Array:
        total = np.zeros(len(values))
        for noise, term in self.terms:
            level = levels(noise, self.space, values)
            step = max(1, _BATCH_NUMBERS // term.numbers_per_row)
            for start in range(0, len(values), step):
                rows = slice(start, start + step)
                total[rows] += term(values[rows], level[rows])
        return total

    def mean(self, output: str, values: Array) -> Array:
        """The emulators' mean at an output's measured values: (rows of values, measured values)."""
        return self._joined(output, [link.mean(values) for link in self.outputs[output][1]])

    def draw_errors(self, output: str, values: Array, rng: np.random.Generator) -> Array:
        """Draws of how far the simulator may lie from that mean."""
        return self._joined(output, [link.draw_errors(values, rng) for link in self.outputs[output][1]])

    def _joined(self, output: str, parts: list[Array]) -> Array:
        positions = np.concatenate([link.positions for link in self.outputs[output][1]])
        return np.hstack(parts)[:, np.argsort(positions)]


def _part(noise: Noise, positions: Array) -> Noise | None:
    """The noise of some values, unless it is correlated with that of others."""
    index = np.full(len(noise.sd), -1)
    index[positions] = np.arange(len(positions))
    blocks = [(index[own], factor) for own, factor in noise.blocks if (index[own] >= 0).any()]
    if any((own < 0).any() for own, _ in blocks):
        return None
    return Noise(noise.sd[positions], tuple(blocks), noise.estimated)
