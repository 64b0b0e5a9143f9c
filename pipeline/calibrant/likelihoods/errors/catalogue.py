"""Choosing the class that computes with an output's errors."""

from calibrant.campaign.measurements.observations import Measured
from calibrant.campaign.priors.space import Space
from calibrant.likelihoods.errors.correlated import CorrelatedErrors
from calibrant.likelihoods.errors.distributions.binomial import Binomial
from calibrant.likelihoods.errors.distributions.negative_binomial import NegativeBinomial
from calibrant.likelihoods.errors.distributions.normal import Normal
from calibrant.likelihoods.errors.distributions.poisson import Poisson
from calibrant.likelihoods.errors.distributions.student_t import StudentT
from calibrant.likelihoods.errors.independent import DistributionAt, IndependentErrors
from calibrant.likelihoods.errors.model import MeasurementErrors
from calibrant.likelihoods.errors.plain import PlainErrors

_DISTRIBUTIONS: dict[str, DistributionAt] = {
    "normal": Normal.at,
    "student-t": StudentT.at,
    "poisson": Poisson.at,
    "negative-binomial": NegativeBinomial.at,
    "binomial": Binomial.at,
}


def errors_of(measured: Measured, space: Space) -> MeasurementErrors:
    """Return the errors of an output's measured values. `space` names the quantities that are estimated."""
    if measured.is_plain:
        return PlainErrors(measured, space)
    if measured.noise.correlation_length is not None:
        return CorrelatedErrors(measured, space)
    return IndependentErrors(measured, space, _DISTRIBUTIONS[measured.noise.distribution or "normal"])
