"""Choosing the class that computes with an output's errors."""

from calibrant.model.data.measurements import Measured
from calibrant.model.errors.correlated import CorrelatedErrors
from calibrant.model.errors.distributions.binomial import Binomial
from calibrant.model.errors.distributions.negative_binomial import NegativeBinomial
from calibrant.model.errors.distributions.normal import Normal
from calibrant.model.errors.distributions.poisson import Poisson
from calibrant.model.errors.distributions.student_t import StudentT
from calibrant.model.errors.independent import DistributionAt, IndependentErrors
from calibrant.model.errors.measurement import MeasurementErrors
from calibrant.model.errors.plain import PlainErrors
from calibrant.model.priors.prior import Prior

_DISTRIBUTIONS: dict[str, DistributionAt] = {
    "normal": Normal.at,
    "student-t": StudentT.at,
    "poisson": Poisson.at,
    "negative-binomial": NegativeBinomial.at,
    "binomial": Binomial.at,
}


def errors_of(measured: Measured, prior: Prior) -> MeasurementErrors:
    """Return the errors of an output's measured values. `prior` names the quantities that are estimated."""
    if measured.is_plain:
        return PlainErrors(measured, prior)
    if measured.noise.correlation_length is not None:
        return CorrelatedErrors(measured, prior)
    return IndependentErrors(measured, prior, _DISTRIBUTIONS[measured.noise.distribution or "normal"])
