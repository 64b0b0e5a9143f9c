"""Whether a posterior found through emulators can be trusted."""

from collections.abc import Mapping

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.emulators.kernels import squared_distances
from calibrant.likelihoods.emulated import EmulatedLikelihood
from calibrant.likelihoods.noise import levels, whiten
from calibrant.methods.calibration import Caution, spread_draws
from calibrant.methods.emulator import Fitted
from calibrant.methods.failures import failed_runs, whereabouts

_DRAWS = 128
SHIFT_LIMIT = 0.2


class Sensitivity:
    """How an error in the emulators' curves would move each parameter's mean, in sds of the exact posterior.

    Near a draw the simulator is linear with whitened slopes J, so the exact posterior has precision
    P = JᵀJ + the prior's, and an error e moves its mean by P⁻¹Jᵀe.
    """

    def __init__(self, likelihood: EmulatedLikelihood, values: Array) -> None:
        space, size = likelihood.space, len(likelihood.space.parameters)
        self._likelihood, self._values, self._means = likelihood, values, likelihood.means(values)
        points = space.points(values)
        step = np.minimum(1e-2 * points.std(axis=0), 1e-4) + 1e-12
        step = step * np.where(points + step > space.bounds()[1], -1, 1)
        changes = [
            self._changes(likelihood, space.values(points + step * unit)) for unit in np.eye(len(space.axes))[:size]
        ]
        self._slopes = np.stack(changes, axis=1) / step[:, :size, None]
        self._covariance = np.linalg.inv(np.eye(size) + self._slopes @ self._slopes.mT)

    def expected_shift(self, rng: np.random.Generator) -> Array:
        """For errors drawn from the emulators' own uncertainty."""
        return self._shift(
            self._whitened({name: self._likelihood.draw_errors(name, self._values, rng) for name in self._means})
        )

    def shift_from(self, other: EmulatedLikelihood) -> Array:
        """For the difference between these emulators and others."""
        return self._shift(self._changes(other, self._values))

    def _shift(self, errors: Array) -> Array:
        """The root mean square over the draws."""
        moves = np.einsum("bpq,bq->bp", self._covariance, np.einsum("bqn,bn->bq", self._slopes, errors))
        return np.asarray(np.sqrt(np.mean(moves**2 / np.diagonal(self._covariance, axis1=1, axis2=2), axis=0)))

    def _changes(self, likelihood: EmulatedLikelihood, values: Array) -> Array:
        return self._whitened({name: mean - self._means[name] for name, mean in likelihood.means(values).items()})

    def _whitened(self, errors: Mapping[str, Array]) -> Array:
        space, outputs = self._likelihood.space, self._likelihood.outputs
        noises = {name: measured.noise for name, (measured, _) in outputs.items()}
        return np.hstack(
            [
                whiten(noise, errors[name]) / levels(noise, space, self._values)[:, None]
                for name, noise in noises.items()
            ]
        )


def surprise(before: Fitted, after: Fitted) -> float:
    """How many times larger than predicted the earlier emulators' errors were, on runs that they had not seen."""
    ratios = []
    for old, link, training in zip(before.trainings, before.links, after.trainings, strict=True):
        new = ~np.isin(training.rows, old.rows)
        if new.any():
            mean, variance = link.emulator.predict(training.x[new])
            errors = np.sum(((training.curves[new] - mean) / training.scale) ** 2, axis=1)
            ratios += (errors / np.maximum(np.sum(variance / training.scale**2, axis=1), 1e-300)).tolist()
    return float(np.sqrt(np.mean(ratios)))


def misfit(campaign: Campaign, fitted: Fitted, draws: Array) -> str | None:
    """A sentence about an output whose residuals are too large for its known noise, even at the best draw."""
    values = spread_draws(draws, _DRAWS)
    for name, mean in fitted.likelihood.means(values).items():
        measured = fitted.likelihood.outputs[name][0]
        least, count = np.sum(whiten(measured.noise, measured.values - mean) ** 2, axis=1).min(), len(measured.values)
        if measured.noise.estimated is None and least > special.chdtri(count, 1e-4) + 2 * len(campaign.space.axes):
            return f"The residuals of '{name}' are {np.sqrt(least / count):.2g} times its noise."
    return None


def error_cautions(
    campaign: Campaign, fitted: Fitted, draws: Array, shift: Array, poor_fit: str | None
) -> list[Caution]:
    problems = []
    if shift.max() > SHIFT_LIMIT:
        problems.append(
            f"More runs would change the answer: the emulator's error could move "
            f"{campaign.space.parameters[int(shift.argmax())]} by about {shift.max():.2g} times the sd that the "
            "measurements alone would leave. Raise `budget` and run again; the runs made so far are kept."
        )
    values = spread_draws(draws, 1000)[:, : len(campaign.space.parameters)]
    for training in fitted.trainings:
        unit, x = training.region.to_unit(values), training.x[:, : values.shape[1]]
        margin = np.ptp(x, axis=0) * max(0.05, 2 / len(x))
        outside = ((unit < x.min(axis=0) - margin) | (unit > x.max(axis=0) + margin)).mean(axis=0)
        if outside.max() > 0.1:
            problems.append(
                f"{outside.max():.0%} of the posterior of {campaign.space.parameters[int(outside.argmax())]} lies "
                "outside the range of the runs, where the emulator extrapolates. Widen its prior if it is "
                "too narrow, raise `budget`, and run again."
            )
            break
    if problems:
        return [Caution("emulator-error", " ".join(problems))]
    mend = (
        "Either the simulator or the noise is wrong, and the intervals too narrow; or the runs have missed a better "
        "fit, which a larger `initial` would find."
    )
    return [Caution("poor-fit", f"{poor_fit} {mend}")] if poor_fit else []


def failure_cautions(campaign: Campaign, fitted: Fitted, draws: Array) -> list[Caution]:
    """The posterior is near failures where a failed run is the nearest one, in the parameters."""
    left_out = {row: reason for training in fitted.trainings for row, reason in training.left_out.items()}
    reasons = [*left_out.values(), *(reason for runs in fitted.runs.values() for reason in runs.reasons)]
    if not reasons:
        return []
    names = campaign.space.parameters
    parts = [
        (selection, status)
        for runs in fitted.runs.values()
        for selection, status in ((runs.done, False), (runs.failed, True))
    ]
    values = np.vstack([selection.values[:, : len(names)] for selection, _ in parts])
    failed = np.concatenate([np.isin(selection.rows, list(left_out)) | status for selection, status in parts])
    region = parts[0][0].region
    nearest = squared_distances(
        region.to_unit(spread_draws(draws, 500)[:, : len(names)]), region.to_unit(values)
    ).argmin(axis=1)
    nearness = "The emulator leaves them out, and the posterior lies away from them."
    if (share := failed[nearest].mean()) > 0.05:
        nearness = (
            f"The posterior lies near failures: for {share:.0%} of it the nearest run is a failed one, so "
            "the emulator is guessing there. Mend the simulator, or rule that region out with `constraints`."
        )
    where = whereabouts(names, values, failed)
    if not where and len(parts) == 2:
        where = whereabouts(region.names, np.vstack([selection.values for selection, _ in parts]), failed)
    return [failed_runs(len(reasons), len(failed), reasons, where, nearness)]
