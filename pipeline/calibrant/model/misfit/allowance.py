"""An allowance, and the data that it enlarges.

The likelihood is the mean over the components of their normal densities, each divided by its evidence. The components
are draws of their own posterior, so that is importance sampling of the integral over all terms and sizes.

Evaluating every component would be slow. So each output is normal with the components' mean covariance, and `Averaging`
corrects that along the few directions in which the parameters move the outputs.
"""

from collections.abc import Mapping
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.model.data.data import Data
from calibrant.model.data.measurements import Enlarged
from calibrant.model.misfit.summaries import Covariances, Summaries
from calibrant.model.misfit.terms import Component, Pattern, Term
from calibrant.model.priors.prior import Prior


@dataclass(frozen=True)
class Averaging:
    """Each component's log-likelihood less that of the mean covariance, as c + bᵀz − ½ zᵀHz in some directions z."""

    projections: Mapping[str, Array]
    """From each output's distance from its fit to z: (measured values, directions)."""
    constants: Array
    """c: (components,)"""
    gradients: Array
    """b: (components, directions)"""
    curvatures: Array
    """H: (components, directions, directions)"""


@dataclass(frozen=True)
class Allowance:
    """What is added to the stated errors of some outputs."""

    summaries: Mapping[str, Summaries]
    components: tuple[Component, ...]
    enlarged: Mapping[str, Enlarged]
    averaging: Averaging
    probes: Array
    """Parameters at which a new experiment must be simulated for its terms, as rows in the sampler's coordinates.

    The first are those of the fit. The others give the slopes there, by each parameter that has specimens.
    """

    @property
    def centre(self) -> Array:
        """The parameters of the fit, in the sampler's coordinates."""
        return np.asarray(self.probes[0])

    def probe_values(self, prior: Prior) -> Array:
        """Return the `probes` as rows of values."""
        values = np.tile(prior.medians(), (len(self.probes), 1))
        values[:, : self.probes.shape[1]] = prior.of_parameters().values(self.probes)
        return values

    def applied_to(self, stated: Data) -> Data:
        """Return the data with the allowance. It takes in any discrepancy that its outputs declare."""
        outputs = []
        for output in stated.outputs:
            if output.measured is not None and output.name in self.enlarged:
                measured = replace(output.measured, enlarged=self.enlarged[output.name])
                output = replace(output, measured=measured, discrepancy=None)
            outputs.append(output)
        return replace(stated, outputs=tuple(outputs), allowance=self)

    def covariances(self, data: Data) -> dict[str, Covariances]:
        """Return the means to compute with each output's terms."""
        measured = {output.name: of_output for output, of_output in data.measured}
        return {name: Covariances(data, measured[name], summaries) for name, summaries in self.summaries.items()}

    def log_weights(self, simulated: Mapping[str, Array]) -> Array:
        """Return the logarithm of each component's share (rows, components) of the likelihood of some outputs."""
        averaging = self.averaging
        by_output = [
            (simulated[name] - self.summaries[name].fit) @ to_z for name, to_z in averaging.projections.items()
        ]
        z = np.sum(by_output, axis=0)
        products = np.einsum("ri,rj->rij", z, z).reshape(len(z), -1)
        curvatures = averaging.curvatures.reshape(len(self.components), -1)
        return np.asarray(averaging.constants + z @ averaging.gradients.T - products @ curvatures.T / 2)

    def log_correction(self, simulated: Mapping[str, Array]) -> Array:
        """Return what the outputs' normal log-densities lack (rows,). It is 0 where that cannot be computed."""
        with np.errstate(all="ignore"):
            correction = special.logsumexp(self.log_weights(simulated), axis=1)
        return np.where(np.isfinite(correction), correction, 0.0)

    def to_record(self) -> dict[str, Any]:
        """Return it as arrays and JSON values."""
        return {
            "summaries": [[name, vars(summaries)] for name, summaries in self.summaries.items()],
            "components": [
                [[term.output, astuple(term.pattern), term.size] for term in one] for one in self.components
            ],
            "enlarged": {name: vars(enlarged) for name, enlarged in self.enlarged.items()},
            "averaging": vars(self.averaging),
            "probes": self.probes,
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Allowance":
        """Undo `to_record`, also after JSON has turned its tuples into lists."""
        return cls(
            summaries={name: Summaries(**fields) for name, fields in record["summaries"]},
            components=tuple(tuple(_term_from(*term) for term in component) for component in record["components"]),
            enlarged={name: Enlarged(**fields) for name, fields in record["enlarged"].items()},
            averaging=Averaging(**record["averaging"]),
            probes=record["probes"],
        )


def _term_from(output: str, pattern: list[Any], size: float) -> Term:
    fields: list[Any] = [tuple(field) if isinstance(field, list) else field for field in pattern]
    return Term(output, Pattern(*fields), size)
