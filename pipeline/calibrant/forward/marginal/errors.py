"""Normal errors with the emulators' own covariance added: eq. 8 of Perrin.

The algebra works on the emulators' few components and never forms their curves, so its cost does not grow with the
curves' length.
"""

from copy import copy
from itertools import chain

import numpy as np

from calibrant.arrays import Array, batches
from calibrant.forward.emulated import Emulated
from calibrant.forward.link import Link
from calibrant.forward.marginal.terms import Term
from calibrant.forward.marginal.with_discrepancy import DiscrepantTerm
from calibrant.model.data.data import Data
from calibrant.model.data.measurements import Measured, Noise, Output
from calibrant.model.errors.discrepancy import GPDiscrepancy
from calibrant.model.errors.errors import Errors
from calibrant.model.errors.noise import levels
from calibrant.model.forward import Forward


class MarginalErrors(Errors):
    """Each output's noise and any discrepancy, plus `emulator_weight` times the covariance of its emulators.

    With `fits_size`, a factor on that covariance is fitted to the residuals at each setting of the controls. Without
    it, this is eq. 8 as published. Outputs are independent, and so are cases unless the noise ties them.
    """

    def __init__(self, emulated: Emulated, emulator_weight: float = 1.0, fits_size: bool = True) -> None:
        super().__init__(emulated.prior, emulated.data)
        self.emulator_weight = emulator_weight
        self._emulated = emulated
        self.fits_size = fits_size
        self.terms: list[Term | DiscrepantTerm] = []
        for output, measured in self.data.measured:
            for links in _independent_groups(measured.noise, emulated.links[output.name]):
                self.terms.append(self._term(output, measured, links))

    @staticmethod
    def applies_to(emulated: Emulated) -> bool:
        """Return whether all the noise is plain and normal, on the scale of emulators that all experiments share."""
        links = chain.from_iterable(emulated.links.values())
        if emulated.prior.populations or any(link.emulator.transform.is_active for link in links):
            return False
        return all(measured.is_plain for _, measured in emulated.data.measured)

    def weighted(self, emulator_weight: float, fits_size: bool = True, output: str | None = None) -> "MarginalErrors":
        """Return a copy with another weight on the emulators' covariance; if asked, of one `output` alone."""
        errors = copy(self)
        errors.emulator_weight = emulator_weight
        errors.fits_size = fits_size
        errors.terms = [term for term in self.terms if output in (None, term.output)]
        return errors

    def log_likelihood(self, forward: Forward, values: Array) -> Array:
        """Add the covariance of the emulators that these errors were made for. Any other forward model is exact."""
        if forward is not self._emulated:
            return super().log_likelihood(forward, values)

        baselines = self._emulated.baselines(values)
        log_likelihood = np.zeros(len(values))
        for term in self.terms:
            noise = self.noise[term.output]
            level = levels(noise.noise, self.prior, values)
            for rows in batches(len(values), term.rows_at_once):
                measured = noise.measured.values - baselines[term.output][rows] if baselines else None
                log_likelihood[rows] += term(values[rows], level[rows], measured, self.fits_size, self.emulator_weight)
        return log_likelihood

    def rebuilt(self, data: Data, forward: Forward) -> "MarginalErrors":
        assert isinstance(forward, Emulated)
        return MarginalErrors(forward, self.emulator_weight, self.fits_size)

    def _term(self, output: Output, measured: Measured, links: list[Link]) -> Term | DiscrepantTerm:
        if output.discrepancy:
            positions = np.concatenate([link.positions for link in links])
            process = GPDiscrepancy(self.prior, self.data, output, positions)
            return DiscrepantTerm(output.name, measured.values, links, process)

        # A cheap model's share of the measurements would hide from the landmarks how small an estimated noise is.
        allows_landmarks = self._emulated.cheap_model is None or not measured.noise.estimated
        return Term(output.name, measured, links, allows_landmarks)


def _independent_groups(noise: Noise, links: list[Link]) -> list[list[Link]]:
    """Return an output's links in independent groups: each alone, or all together if the `noise` ties any two."""
    for correlated_positions, _ in noise.blocks:
        for link in links:
            count_in_link = np.isin(correlated_positions, link.positions).sum()
            if 0 < count_in_link < len(correlated_positions):
                return [links]
    return [[link] for link in links]
