"""Choosing the class that computes with an output's errors."""

from dataclasses import replace

from calibrant.model.data.measurements import Measured
from calibrant.model.errors.correlated import CurveErrors, FieldErrors
from calibrant.model.errors.enlarged import EnlargedErrors
from calibrant.model.errors.independent import IndependentErrors
from calibrant.model.errors.measurement import MeasurementErrors
from calibrant.model.errors.plain import PlainErrors
from calibrant.model.priors.prior import Prior


def errors_of(measured: Measured, prior: Prior) -> MeasurementErrors:
    """Return the errors of an output's measured values. `prior` names the quantities that are estimated."""
    if measured.enlarged:
        return EnlargedErrors(measured, prior, stated=errors_of(replace(measured, enlarged=None), prior))
    if measured.is_plain:
        return PlainErrors(measured, prior)
    if measured.noise.correlation_length is not None:
        return FieldErrors(measured, prior) if measured.field else CurveErrors(measured, prior)
    return IndependentErrors(measured, prior)
