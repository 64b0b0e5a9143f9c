"""What is at stake in a pick, where runs scatter.

Scatter spoils an emulator's slopes in each of its components at each site, and all those errors move the answer through
the residuals. An error of its level does so only in one direction for each parameter. So the more components there
are, the more the slopes count.
"""

from dataclasses import replace

import numpy as np

from calibrant.forward.emulated import Emulated
from calibrant.forward.link import Link
from calibrant.learn.design.acquisition import IntegratedVariance
from calibrant.learn.emulator.scatter.fitting import as_smooth
from calibrant.model.model import Model

# A target's partner has the parameters of the nearest of so many others, so that it seldom lies in another mode.
_NEIGHBOURS = 3


def with_scatter(
    criteria: list[IntegratedVariance], model: Model, link: Link, rng: np.random.Generator
) -> list[IntegratedVariance]:
    """Return the stakes of a link's parts, which share their targets, with the runs' roughness and the slopes added."""
    count = link.region.parameters
    targets = criteria[0].targets
    neighbours = targets[rng.integers(len(targets), size=(_NEIGHBOURS, len(targets))), :count]
    distances = np.sum(((neighbours - targets[:, :count]) / (targets[:, :count].std(axis=0) + 1e-300)) ** 2, axis=2)
    partners = targets.copy()
    partners[:, :count] = neighbours[distances.argmin(axis=0), np.arange(len(targets))]

    assert isinstance(model.forward, Emulated)
    all_links = [other for links in model.forward.links.values() for other in links]
    directions = sum(min(len(other.emulator.basis) * len(other.sites), len(other.positions)) for other in all_links)
    leverage = max(float(np.sqrt(directions / count)) - 1, 0.0) / 2

    roughness_at = as_smooth(link.emulator).roughness_at
    return [
        replace(criterion, roughness_at=roughness_at, partners=partners, leverage=leverage) for criterion in criteria
    ]
