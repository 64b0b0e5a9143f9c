"""How an error in the emulators' curves would move the posterior, where the simulator is taken to be linear."""

from collections.abc import Iterator, Mapping

import numpy as np

from calibrant.arrays import Array, square_root
from calibrant.derivatives import jacobian
from calibrant.forward.emulated import Emulated
from calibrant.learn.emulator.fitting import Fitted
from calibrant.model.forward import Outputs

# Where the slopes are so steep that the prior's precision is lost in rounding, this share of theirs stands in for it.
_ROUNDING_SHARE = 1e-13
# The error of the slopes is judged at this many of the draws. It is computed, not drawn, so few are needed.
_SLOPE_DRAWS = 12


class Linearisation:
    """The emulators' mean, linearised in the parameters at each of some draws (rows of `values`).

    Near a draw the simulator is linear, with slopes J. With the errors' covariance Σ, the exact posterior has the
    precision P = JᵀΣ⁻¹J + I, where I is the prior's in the sampler's coordinates. An error e in the curves moves its
    mean by P⁻¹JᵀΣ⁻¹e. A parameter's *shift* is the root mean square of that move over the draws, in exact sds.

    Where the simulator does not fit, its residuals r are large, and an error in the slopes moves the mean too: by
    P⁻¹(∂e/∂θ)ᵀΣ⁻¹r. That is counted for a likelihood of the emulators' mean, which is the one used there.
    """

    def __init__(self, fitted: Fitted, values: Array) -> None:
        self._prior = fitted.model.prior
        self._forward = fitted.forward
        self._errors = fitted.model.errors.by_output
        self._counts_slopes = fitted.is_through_mean
        self._values = values
        self._means = self._forward.mean(values)

        slopes = self._slopes()
        self._solved_slopes = self._solved(slopes)  # Σ⁻¹J

        information = self._solved_slopes @ slopes.mT
        rounding = _ROUNDING_SHARE * np.trace(information, axis1=1, axis2=2)
        _, root = self._prior.normal_likeness
        prior_precision = np.maximum(rounding, 1)[:, None, None] * (root.T @ root)
        self._covariances = np.linalg.inv(prior_precision + information)  # P⁻¹ at each draw.

    def scattered_draws(self, rng: np.random.Generator) -> Array:
        """Return the draws, each moved at random by the exact posterior's width, unless that leaves the prior."""
        prior = self._prior
        parameter_count = len(prior.parameters)
        points = prior.points(self._values)

        standard_normal = rng.standard_normal((len(points), parameter_count, 1))
        moves = square_root(self._covariances) @ standard_normal
        moves[:, prior.whole_axes] = 0
        points[:, :parameter_count] += moves[..., 0]

        log_prior, _ = prior.log_prior(points)
        return np.where(np.isfinite(log_prior)[:, None], prior.values(points), self._values)

    def expected_shift(self, rng: np.random.Generator) -> Array:
        """Return each parameter's shift for errors drawn from the emulators' own uncertainty."""
        drawn = self._forward.sample_error(self._values, rng)
        of_range = self._forward.range_error(self._values)
        shift = self._shift(np.hstack([drawn[name] + of_range.get(name, 0.0) for name in self._means]))
        if not self._counts_slopes:
            return shift

        gradient = self._gradients()
        variances = []
        for start, end in self._steps():
            variance = np.zeros(len(start))
            for name, links in self._forward.links.items():
                for link in links:
                    variance += link.variance_of_change(start, end, gradient[name][:, link.positions])
            variances.append(variance.mean())
        return np.asarray(np.sqrt(shift**2 + variances))

    def shift_from(self, earlier: Fitted) -> Array:
        """Return each parameter's shift for the difference between these emulators' mean and that of earlier ones."""
        shift = self._shift(self._changes(earlier.forward, self._values))
        if not self._counts_slopes:
            return shift

        gradient = self._gradients()
        mean_squares = []
        for start, end in self._steps():
            move = _weighted_change(earlier.forward, start, end, gradient) - _weighted_change(
                self._forward, start, end, gradient
            )
            mean_squares.append(np.mean(move**2))
        return np.asarray(np.sqrt(shift**2 + mean_squares))

    def _gradients(self) -> Outputs:
        """Return the log-likelihood's derivative by each simulated value, at the first draws."""
        first = slice(_SLOPE_DRAWS)
        return {
            name: self._errors[name].gradient(mean[first], self._values[first]) for name, mean in self._means.items()
        }

    def _steps(self) -> Iterator[tuple[Array, Array]]:
        """Yield for each parameter the values at both ends of a step of one sd across each of the first draws.

        The other parameters follow as they do in the posterior. An error of the log-likelihood that grows by x over
        that step moves the parameter's mean by x sds.
        """
        prior = self._prior
        points = prior.points(self._values[:_SLOPE_DRAWS])
        covariances = self._covariances[:_SLOPE_DRAWS]
        lower, upper = prior.bounds()
        parameter_count = len(prior.parameters)
        for index in range(parameter_count):
            half_step = np.zeros_like(points)
            half_step[:, :parameter_count] = covariances[:, index] / np.sqrt(covariances[:, index, [index]]) / 2
            # A step that would cross a bound is moved inside as a whole, so that it keeps its direction.
            middle = np.clip(points, lower + np.abs(half_step), upper - np.abs(half_step))
            start = prior.values(middle - half_step)
            end = prior.values(middle + half_step)
            yield start, end

    def _shift(self, errors: Array) -> Array:
        """Return each parameter's shift for errors with the shape (draws, measured values)."""
        gradient = np.einsum("bqn,bn->bq", self._solved_slopes, errors)  # JᵀΣ⁻¹e
        moves = np.einsum("bpq,bq->bp", self._covariances, gradient)
        variances = np.diagonal(self._covariances, axis1=1, axis2=2)
        shift = np.sqrt(np.mean(moves**2 / variances, axis=0))
        if self._prior.whole_axes:  # They have no slope, and so get the most that any direction could be moved.
            solved = self._solved(errors[:, None])[:, 0]
            shift[self._prior.whole_axes] = np.sqrt(np.mean(np.sum(errors * solved, axis=1)))
        return np.asarray(shift)

    def _solved(self, changes: Array) -> Array:
        """Return Σ⁻¹ times some changes of the outputs, which have the shape (draws, any, measured values)."""
        by_output = np.split(changes, np.cumsum([mean.shape[1] for mean in self._means.values()])[:-1], axis=2)
        solved = []
        for (name, mean), of_output in zip(self._means.items(), by_output, strict=True):
            solved.append(self._errors[name].solve(of_output, mean, self._values))
        return np.concatenate(solved, axis=2)

    def _slopes(self) -> Array:
        """Return the slopes of the mean by the sampler's coordinates: (draws, parameters, measured values)."""
        prior = self._prior
        points = prior.points(self._values)
        # Short beside both the posterior and the prior, whose sd is 1 here, and never zero.
        steps = np.minimum(1e-2 * points.std(axis=0), 1e-4) + 1e-12

        def changes(shifted_points: Array) -> Array:
            return np.stack([self._changes(self._forward, prior.values(moved)) for moved in shifted_points])

        lower, upper = prior.bounds()
        by_parameter = jacobian(changes, points, steps[: len(prior.parameters)], (lower, upper), at_point=0.0)
        return np.ascontiguousarray(by_parameter.swapaxes(0, 1))

    def _changes(self, forward: Emulated, values: Array) -> Array:
        """Return some emulators' mean at `values` less that of these at the draws: (draws, measured values)."""
        means = forward.mean(values)
        return np.hstack([means[name] - self._means[name] for name in self._means])


def _weighted_change(forward: Emulated, start: Array, end: Array, gradient: Mapping[str, Array]) -> Array:
    """Return the change (rows,) of the emulators' mean from `start` to `end`, summed with the weights `gradient`."""
    total = np.zeros(len(start))
    for name, links in forward.links.items():
        for link in links:
            total += np.sum(gradient[name][:, link.positions] * (link.mean(end) - link.mean(start)), axis=1)
    return total
