"""From draws of the components to an allowance, whose likelihood is their mean."""

from collections.abc import Mapping, Sequence
from itertools import chain

import numpy as np
from scipy import linalg

from calibrant.arrays import Array
from calibrant.infer.misfit.linearised import Linearised
from calibrant.model.data.measurements import Enlarged
from calibrant.model.errors.errors import estimated_quantities
from calibrant.model.misfit.allowance import Allowance, Averaging
from calibrant.model.misfit.joint import JointCovariance
from calibrant.model.misfit.terms import Component, Kind, Term

# The logarithm of an estimate has at least this sd, should a chain have stood still.
_LEAST_SD = 0.01
# Slopes are taken over this share of the specimens' sd. A shorter step would magnify an emulator's error.
_PROBE_STEP = 0.5


def averaged(linearised: Linearised, components: Sequence[Component], estimates: Mapping[str, Array]) -> Allowance:
    """Return the allowance of some components, given draws of all that is estimated of the stated errors."""
    covariances = linearised.covariances
    totals = {name: np.zeros(1) for name in covariances}
    for component in components:
        joint = JointCovariance(component, covariances)
        totals = {name: total + joint.of_output(name) for name, total in totals.items()}

    enlarged = {}
    for output, measured in linearised.model.data.measured:
        if output.name in covariances:
            summaries = covariances[output.name].summaries
            logarithms = {name: np.log(estimates[name]) for name in estimated_quantities(output, measured)}
            variances = [_variances(linearised, output.name, component) for component in components]
            enlarged[output.name] = Enlarged(
                summaries.target,
                summaries.weights,
                covariance=totals[output.name] / len(components),
                sds=np.sqrt(np.median(variances, axis=0)),
                estimates={name: [draws.mean(), max(draws.std(), _LEAST_SD)] for name, draws in logarithms.items()},
            )

    by_output = {name: of_output.summaries for name, of_output in covariances.items()}
    averaging = _averaging(linearised, components, enlarged)
    return Allowance(by_output, tuple(components), enlarged, averaging, _probes(linearised, components))


def _probes(linearised: Linearised, components: Sequence[Component]) -> Array:
    """Return the centre, and for each parameter with specimens a point to either side, where the prior allows it."""
    prior = linearised.model.prior.of_parameters()
    sizes: dict[int, list[float]] = {}
    for term in chain.from_iterable(components):
        if term.pattern.kind == Kind.SPECIMENS:
            sizes.setdefault(term.pattern.index, []).append(term.size)

    points = [linearised.centre]
    for index, of_parameter in sizes.items():
        step = _PROBE_STEP * np.median(of_parameter) * np.eye(len(prior.axes))[index]
        points += [linearised.centre + step, linearised.centre - step]
    is_allowed = np.isfinite(prior.log_prior(np.array(points))[0])
    is_allowed[0] = True
    return np.asarray(np.array(points)[is_allowed])


def _variances(linearised: Linearised, name: str, component: Component) -> Array:
    """Return the variance of each of an output's measured values under a component."""
    terms = [term for term in component if term.output == name or term.pattern.kind == Kind.SPECIMENS]
    return np.asarray(sum(term.size**2 * _amplitude(linearised, name, term) ** 2 for term in terms))


def _amplitude(linearised: Linearised, name: str, term: Term) -> Array:
    pattern = term.pattern
    if pattern.kind == Kind.STATED:
        return linearised.covariances[name].summaries.sds
    if pattern.kind == Kind.SPECIMENS:
        return np.asarray(linearised.slopes[name][:, pattern.index])
    if pattern.kind == Kind.OUTLIER:
        return np.asarray(np.arange(len(linearised.fit[name])) == pattern.index)
    return linearised.covariances[name].amplitude_at_measurements(pattern)


def _averaging(linearised: Linearised, components: Sequence[Component], enlarged: Mapping[str, Enlarged]) -> Averaging:
    """Return how each component differs from the mean covariance LLᵀ, along the directions that the parameters move.

    Those are the orthonormal columns of Q, where L⁻¹J = QR for the summaries' slopes J.
    """
    factors = {name: np.linalg.cholesky(errors.covariance) for name, errors in enlarged.items()}
    whiteners = {name: linalg.solve_triangular(factors[name], enlarged[name].weights.T, lower=True) for name in factors}
    directions, triangle = np.linalg.qr(
        np.vstack([whiteners[name] @ linearised.slopes[name] @ linearised.basis for name in factors])
    )
    ends = np.cumsum([len(factor) for factor in factors.values()])[:-1]
    own_directions = dict(zip(factors, np.split(directions, ends), strict=True))

    residuals = {name: enlarged[name].target - linearised.fit[name] for name in factors}
    summaries = np.concatenate([residuals[name] @ enlarged[name].weights for name in factors])
    columns = np.vstack([factors[name] @ own_directions[name] for name in factors])
    mean_gradient = sum(whiteners[name] @ residuals[name] @ own_directions[name] for name in factors)
    fixed_gradient = linearised.basis.T @ linearised.fixed_gram[1:, 0]
    fixed_precision = linearised.basis.T @ linearised.fixed_gram[1:, 1:] @ linearised.basis

    constants = []
    gradients = []
    curvatures = []
    for component in components:
        solved = JointCovariance(component, linearised.covariances).solve(columns)
        gradient = summaries @ solved
        curvature = columns.T @ solved
        gradients.append(gradient - mean_gradient)
        curvatures.append(curvature - np.eye(len(curvature)))

        # Each is divided by its integral over the parameters, so that all weigh the same in the posterior.
        precision = triangle.T @ curvature @ triangle + fixed_precision
        pull = triangle.T @ gradient + fixed_gradient
        constants.append((np.linalg.slogdet(precision)[1] - pull @ np.linalg.solve(precision, pull)) / 2)

    projections = {name: whiteners[name].T @ own_directions[name] for name in factors}
    return Averaging(projections, np.array(constants), np.array(gradients), np.array(curvatures))
