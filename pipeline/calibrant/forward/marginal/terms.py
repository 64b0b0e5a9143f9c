"""One independent term of eq. 8, with the cheapest algebra that suits it."""

from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.forward.link import Link
from calibrant.forward.marginal.general import GeneralTerm
from calibrant.forward.marginal.kronecker import KroneckerTerm
from calibrant.forward.marginal.landmarks import Landmarks
from calibrant.forward.marginal.sitewise import BoundedTerm, Sitewise
from calibrant.model.data.measurements import Measured, Noise, marginal_noise
from calibrant.model.errors.errors import BATCH_NUMBERS

# The general likelihood factorises a matrix at each evaluation, at a cost of its size cubed. Above this size it is
# used only where nothing else applies.
LARGEST_GENERAL_SIZE = 128
# Landmarks that were chosen for too large a noise are chosen again for this share of what they left. A share nearer 1
# takes more tries, and a smaller one more landmarks than are needed.
_LEVEL_MARGIN = 0.7

Density = KroneckerTerm | BoundedTerm | GeneralTerm
"""A way of doing one term's algebra. Its `reduce` prepares the measurements, and calling it gives their log-density."""


class _Reduced(NamedTuple):
    """Rows of a term's measurements, whitened by their noise and turned to the directions of the emulators."""

    inside: Array
    """Their part along the directions of the term's density."""
    leftover: Array
    """The sum of squares of the rest: (rows,)."""
    by_site: list[Array]
    """For each link, their part along each site's own directions: (rows, sites, directions)."""


class Term:
    """The log-likelihood of some of one output's measured values, which are independent of all others.

    Attributes:
        output: The output's name.
        positions: The indices of the term's values among the output's, one link after another.
        noise: The noise of those values.
        links: The links to predict. With landmarks, that is one link of the landmarks alone.
        sitewise: For each of those links, what fits the size of its emulator's error at each site.
        density: The algebra that gives the log-density from the links' predictions.
        rows_at_once: How many rows of values to evaluate in one batch.
    """

    def __init__(self, output: str, measured: Measured, links: list[Link], landmarks: bool) -> None:
        """Choose the algebra for the `links`' share of the output's `measured` values. `landmarks` allows their use."""
        self.output = output
        self.positions = np.concatenate([link.positions for link in links])
        self.noise = marginal_noise(measured.noise, self.positions)

        self.links = links
        density: Density | None = None
        if landmarks:
            shortcut = _through_landmarks(links, self.noise, measured.values[self.positions])
            if shortcut is not None:
                landmark_link, density = shortcut
                self.links = [landmark_link]

        self.sitewise = [Sitewise.create(link, marginal_noise(measured.noise, link.positions)) for link in self.links]
        self.density = self._cheapest_density() if density is None else density
        self.rows_at_once = self._batch_size()
        self._reduced = self._reduce(measured.values[None])

    def __call__(
        self, values: Array, level: Array, measured: Array | None, fits_size: bool, emulator_weight: float
    ) -> Array:
        """Return the log-likelihood (rows,) at each row of `values`, where the noise has the `level` (rows,).

        `measured` (rows, all the output's values), if given, stands in for the output's own measurements. The
        emulator's variance is multiplied by `emulator_weight`. With `fits_size`, it is then rescaled at each site, and
        the log-prior of those factors is added.
        """
        reduced = self._reduced if measured is None else self._reduce(measured)
        predictions = [link.predict(values, emulator_weight) for link in self.links]

        log_prior: Array | float = 0.0
        if fits_size and emulator_weight > 0:
            for sitewise, link_predictions, by_site in zip(self.sitewise, predictions, reduced.by_site, strict=True):
                # This rescales the predictions' covariances in place.
                log_prior = log_prior + sitewise.rescale(link_predictions, level, by_site)
        return np.asarray(log_prior + self.density(predictions, level, reduced.inside, reduced.leftover))

    def _reduce(self, measured: Array) -> _Reduced:
        """Prepare rows of `measured` values (rows, all the output's values) for the density and for the local fit."""
        by_site = []
        for sitewise in self.sitewise:
            along_directions, _ = sitewise.reduce(measured[:, sitewise.link.positions])
            by_site.append(along_directions)

        inside, leftover = self.density.reduce(measured[:, self.positions])
        return _Reduced(inside, leftover, by_site)

    def _cheapest_density(self) -> Density:
        """Return the Kronecker algebra where it applies; else the general one, or its bound if that would be large."""
        if len(self.links) > 1:
            return GeneralTerm.create(self.links, self.noise)

        link = self.links[0]
        kronecker = KroneckerTerm.create(link, self.noise)
        if kronecker is not None:
            return kronecker

        general_size = min(len(link.site_of_value), len(link.sites) * len(link.emulator.basis))
        if general_size > LARGEST_GENERAL_SIZE:
            bounded = BoundedTerm.create(self.sitewise[0], self.noise)
            if bounded is not None:
                return bounded
        return GeneralTerm.create(self.links, self.noise)

    def _batch_size(self) -> int:
        """Return how many rows of values can be evaluated together while their work arrays stay in the cache."""
        numbers_per_row = 0
        for link in self.links:
            sites = len(link.sites)
            runs = len(link.emulator.parts[0].kriging.x)
            components = len(link.emulator.basis)
            numbers_per_row += sites * (sites + runs + components)

        rows = BATCH_NUMBERS // numbers_per_row
        if isinstance(self.density, GeneralTerm):
            rows //= 4  # It also holds a root of each row's covariance.
        return max(1, rows)


def _through_landmarks(links: list[Link], noise: Noise, measured: Array) -> tuple[Link, Density] | None:
    """Return the link of a term's landmarks and the density that interpolates from them, or None if they do not serve.

    `measured` holds the values of the `links`, and `noise` is theirs. Landmarks need a sole link and uncorrelated
    noise, since correlated noise may be far less than its sd between landmarks.

    They are chosen for a level of noise: the lower it is, the more are needed. An estimated level is not known yet, but
    is about the sd of what the landmarks cannot explain of the measurements. So the level starts at the measurements'
    own spread, and is lowered until that leftover sd exceeds the level that the landmarks were chosen for.
    """
    if len(links) > 1 or noise.blocks:
        return None
    link = links[0]
    level = float(np.std(measured / noise.sd)) if noise.estimated else 1.0

    while True:
        landmarks = Landmarks.find(link, level * noise.sd)
        if landmarks is None:
            return None

        density: Density | None = KroneckerTerm.create(link, noise, landmarks.weights)
        if density is None:
            general_size = len(landmarks.link.sites) * len(link.emulator.basis)
            if general_size > LARGEST_GENERAL_SIZE:
                return None
            density = GeneralTerm.create(links, noise, landmarks.weights)

        inside, leftover = density.reduce(measured[None])
        freedom = len(measured) - inside.size
        if freedom < 1:
            return None

        leftover_sd = np.sqrt(leftover[0] / freedom)
        if not noise.estimated or leftover_sd > level:
            return landmarks.link, density
        level = _LEVEL_MARGIN * leftover_sd + 1e-100
