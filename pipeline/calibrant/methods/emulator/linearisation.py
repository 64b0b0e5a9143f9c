"""How an error in the emulators' curves would move the posterior, where the simulator is taken to be linear."""

from collections.abc import Iterator, Mapping

import numpy as np

from calibrant.arrays import Array
from calibrant.derivatives import jacobian
from calibrant.emulators.curves import square_root
from calibrant.likelihoods.emulated.likelihood import EmulatedLikelihood

# Where the slopes are so steep that the prior's precision is lost in rounding, this share of theirs stands in for it.
_ROUNDING_SHARE = 1e-13
# The error of the slopes is judged at this many of the draws. It is computed, not drawn, so few are needed.
_SLOPE_DRAWS = 12


class Linearisation:
    """The emulators' mean, linearised in the parameters at each of some draws (rows of `values`).

    Near a draw the simulator is linear, with slopes J in units of the errors. The exact posterior then has the
    precision P = JᵀJ + I, where I is the prior's in the sampler's coordinates, and an error e in the curves moves its
    mean by P⁻¹Jᵀe. A parameter's *shift* is the root mean square of that move over the draws, in exact sds.

    Where the simulator does not fit, its residuals r are large, and an error in the slopes moves the mean too: by
    P⁻¹(∂e/∂θ)ᵀr. That is counted for a likelihood of the emulators' mean, which is the one used there.
    """

    def __init__(self, likelihood: EmulatedLikelihood, values: Array) -> None:
        self._likelihood = likelihood
        self._values = values
        self._means = likelihood.means(values)

        slopes = self._slopes()
        self._weighted_slopes = self._weighted_by_discrepancies(slopes)
        information = self._weighted_slopes @ slopes.mT
        rounding = _ROUNDING_SHARE * np.trace(information, axis1=1, axis2=2)
        _, root = likelihood.space.normal_likeness
        prior_precision = np.maximum(rounding, 1)[:, None, None] * (root.T @ root)
        self._covariances = np.linalg.inv(prior_precision + information)  # P⁻¹ at each draw.

    def scattered_draws(self, rng: np.random.Generator) -> Array:
        """Return the draws, each moved at random by the exact posterior's width, unless that leaves the prior."""
        space = self._likelihood.space
        parameter_count = len(space.parameters)
        points = space.points(self._values)

        standard_normal = rng.standard_normal((len(points), parameter_count, 1))
        moves = square_root(self._covariances) @ standard_normal
        points[:, :parameter_count] += moves[..., 0]

        log_prior, _ = space.log_prior(points)
        return np.where(np.isfinite(log_prior)[:, None], space.values(points), self._values)

    def expected_shift(self, rng: np.random.Generator) -> Array:
        """Return each parameter's shift for errors drawn from the emulators' own uncertainty."""
        errors = {}
        for name in self._means:
            drawn = self._likelihood.draw_errors(name, self._values, rng)
            errors[name] = drawn + self._likelihood.strays(name, self._values)
        shift = self._shift(self._whitened(errors))
        if self._likelihood.error_factor > 0:
            return shift

        pulls = self._pulls()
        variances = []
        for start, end in self._steps():
            variance = np.zeros(len(start))
            for name, (_, links) in self._likelihood.outputs.items():
                for link in links:
                    variance += link.variance_of_change(start, end, pulls[name][:, link.positions])
            variances.append(variance.mean())
        return np.asarray(np.sqrt(shift**2 + variances))

    def shift_from(self, earlier: EmulatedLikelihood) -> Array:
        """Return each parameter's shift for the difference between these emulators' mean and that of earlier ones."""
        shift = self._shift(self._changes(earlier, self._values))
        if self._likelihood.error_factor > 0:
            return shift

        pulls = self._pulls()
        mean_squares = []
        for start, end in self._steps():
            move = _pulled_change(earlier, start, end, pulls) - _pulled_change(self._likelihood, start, end, pulls)
            mean_squares.append(np.mean(move**2))
        return np.asarray(np.sqrt(shift**2 + mean_squares))

    def _pulls(self) -> dict[str, Array]:
        """Return the log-likelihood's derivative by each output (draws, measured values), at the first draws.

        For normal errors, that is the residuals times their inverse covariance.
        """
        values = self._values[:_SLOPE_DRAWS]
        pulls = {}
        for name, (measured, _) in self._likelihood.outputs.items():
            means = self._means[name][:_SLOPE_DRAWS]
            if name in self._likelihood.fields:
                residuals = measured.values - means
                field = self._likelihood.fields[name]
                solved = [field.solve(draw, row[:, None])[:, 0] for draw, row in zip(values, residuals, strict=True)]
                pulls[name] = np.array(solved)
            else:
                pulls[name] = self._likelihood.errors[name].pulls(means, values)
        return pulls

    def _steps(self) -> Iterator[tuple[Array, Array]]:
        """Yield for each parameter the values at both ends of a step of one sd across each of the first draws.

        The other parameters follow as they do in the posterior. An error of the log-likelihood that grows by x over
        that step moves the parameter's mean by x sds.
        """
        space = self._likelihood.space
        points = space.points(self._values[:_SLOPE_DRAWS])
        covariances = self._covariances[:_SLOPE_DRAWS]
        lower, upper = space.bounds()
        parameter_count = len(space.parameters)
        for index in range(parameter_count):
            half_step = np.zeros_like(points)
            half_step[:, :parameter_count] = covariances[:, index] / np.sqrt(covariances[:, index, [index]]) / 2
            # A step that would cross a bound is moved inside as a whole, so that it keeps its direction.
            middle = np.clip(points, lower + np.abs(half_step), upper - np.abs(half_step))
            start = space.values(middle - half_step)
            end = space.values(middle + half_step)
            yield start, end

    def _shift(self, errors: Array) -> Array:
        """Return each parameter's shift for whitened errors with the shape (draws, measured values)."""
        pulls = np.einsum("bqn,bn->bq", self._weighted_slopes, errors)  # Jᵀe
        moves = np.einsum("bpq,bq->bp", self._covariances, pulls)
        variances = np.diagonal(self._covariances, axis1=1, axis2=2)
        return np.asarray(np.sqrt(np.mean(moves**2 / variances, axis=0)))

    def _slopes(self) -> Array:
        """Return the slopes of the whitened mean by the sampler's coordinates: (draws, parameters, measured values)."""
        space = self._likelihood.space
        points = space.points(self._values)
        # Short beside both the posterior and the prior, whose sd is 1 here, and never zero.
        steps = np.minimum(1e-2 * points.std(axis=0), 1e-4) + 1e-12

        def changes(shifted_points: Array) -> Array:
            return np.stack([self._changes(self._likelihood, space.values(moved)) for moved in shifted_points])

        lower, upper = space.bounds()
        by_parameter = jacobian(changes, points, steps[: len(space.parameters)], (lower, upper), at_point=0.0)
        return np.ascontiguousarray(by_parameter.swapaxes(0, 1))

    def _weighted_by_discrepancies(self, slopes: Array) -> Array:
        """Return the slopes, with those of each output that has a discrepancy multiplied by its inverse covariance.

        Such an output is never whitened. Its covariance C, of noise and discrepancy together, enters here instead, so
        that its terms become JᵀC⁻¹J and JᵀC⁻¹e.
        """
        weighted = slopes.copy()
        start = 0
        for name, (measured, _) in self._likelihood.outputs.items():
            columns = slice(start, start + len(measured.values))
            start = columns.stop
            if name in self._likelihood.fields:
                discrepancy = self._likelihood.fields[name]
                for draw, values in enumerate(self._values):
                    weighted[draw, :, columns] = discrepancy.solve(values, slopes[draw, :, columns].T).T
        return weighted

    def _changes(self, likelihood: EmulatedLikelihood, values: Array) -> Array:
        """Return a likelihood's mean at `values` less this one's at its draws, whitened: (draws, measured values)."""
        means = likelihood.means(values)
        return self._whitened({name: means[name] - self._means[name] for name in means})

    def _whitened(self, errors: Mapping[str, Array]) -> Array:
        """Return the outputs' errors side by side, whitened by each draw's noise unless they have a discrepancy."""
        blocks = []
        for name, measurement_errors in self._likelihood.errors.items():
            if name in self._likelihood.fields:
                blocks.append(errors[name])
            else:
                blocks.append(measurement_errors.whiten(errors[name], self._means[name], self._values))
        return np.hstack(blocks)


def _pulled_change(likelihood: EmulatedLikelihood, start: Array, end: Array, pulls: Mapping[str, Array]) -> Array:
    """Return the change (rows,) of the emulators' mean from `start` to `end`, summed with the weights `pulls`."""
    total = np.zeros(len(start))
    for name, (_, links) in likelihood.outputs.items():
        for link in links:
            total += np.sum(pulls[name][:, link.positions] * (link.mean(end) - link.mean(start)), axis=1)
    return total
