"""Whether a posterior found through emulators can be trusted."""

from collections.abc import Mapping

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.checks.caution import Caution
from calibrant.checks.extrapolation import beyond_the_runs
from calibrant.checks.failures import failed_runs, nearness_to_failures, whereabouts
from calibrant.derivatives import jacobian
from calibrant.emulators.curves import square_root
from calibrant.likelihoods.emulated.likelihood import EmulatedLikelihood
from calibrant.likelihoods.errors.noise import levels, whiten
from calibrant.methods.emulator.fitting import Fitted
from calibrant.samplers.posterior import spread_draws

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

        def changes(shifted: Array) -> Array:
            return np.stack([self._changes(likelihood, space.values(moved)) for moved in shifted])

        by_parameter = jacobian(changes, points, step[:size], space.bounds(), at_point=0.0)
        slopes = np.ascontiguousarray(by_parameter.swapaxes(0, 1))
        self._slopes = self._under_discrepancies(slopes)
        self._covariance = np.linalg.inv(np.eye(size) + self._slopes @ slopes.mT)

    def scattered(self, rng: np.random.Generator) -> Array:
        """The draws, moved by the width that the measurements alone would leave."""
        space, size = self._likelihood.space, self._covariance.shape[1]
        points = space.points(self._values)
        points[:, :size] += (square_root(self._covariance) @ rng.standard_normal((len(points), size, 1)))[..., 0]
        return np.where(np.isfinite(space.log_prior(points)[0])[:, None], space.values(points), self._values)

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

    def _under_discrepancies(self, slopes: Array) -> Array:
        """Those of an output with a discrepancy are not whitened, but multiplied by the whole inverse covariance."""
        weighted, start = slopes.copy(), 0
        for name, (measured, _) in self._likelihood.outputs.items():
            own = slice(start, start := start + len(measured.values))
            for row, values in enumerate(self._values) if name in self._likelihood.fields else ():
                weighted[row, :, own] = self._likelihood.fields[name].solve(values, slopes[row, :, own].T).T
        return weighted

    def _changes(self, likelihood: EmulatedLikelihood, values: Array) -> Array:
        return self._whitened({name: mean - self._means[name] for name, mean in likelihood.means(values).items()})

    def _whitened(self, errors: Mapping[str, Array]) -> Array:
        space, outputs = self._likelihood.space, self._likelihood.outputs
        noises = {name: measured.noise for name, (measured, _) in outputs.items()}
        return np.hstack(
            [
                errors[name]
                if name in self._likelihood.fields
                else whiten(noise, errors[name]) / levels(noise, space, self._values)[:, None]
                for name, noise in noises.items()
            ]
        )


def surprise(before: Fitted, after: Fitted) -> float:
    """How many times larger than predicted the earlier emulators' errors were, on runs that they had not seen."""
    ratios = [0.0]
    for old, link, training in zip(before.trainings, before.links, after.trainings, strict=True):
        new = ~np.isin(training.rows, old.rows)
        if new.any():
            mean, variance = link.emulator.predict(training.x[new])
            errors = np.sum(((training.curves[new] - mean) / training.scale) ** 2, axis=1)
            ratios.append(np.mean(errors / (np.sum(variance / training.scale**2, axis=1) + 1e-6 * errors + 1e-300)))
    return float(np.sqrt(max(ratios)))


def error_cautions(campaign: Campaign, fitted: Fitted, draws: Array, shift: Array, doubts: list[str]) -> list[Caution]:
    """`doubts` are sentences about further reasons for more runs."""
    problems, mend = [], "Raise `budget` and run again; the runs made so far are kept."
    if not campaign.simulator.exists:
        mend = "Add runs there to the table, or give [simulator] a way to make them."
    if shift.max() > SHIFT_LIMIT:
        size = f"{shift.max():.{1 if shift.max() < 10 else 0}f}"
        problems.append(
            f"More runs near the posterior would change the answer: the emulator's error could move "
            f"{campaign.space.parameters[int(shift.argmax())]} by about {size} times the sd that the "
            "measurements alone would leave."
        )
    values = spread_draws(draws, 1000)[:, : len(campaign.space.parameters)]
    by_case = {training.case: training for training in fitted.trainings}
    sentences = (
        beyond_the_runs(one.region.names, one.x, one.region.to_unit(values), not campaign.table)
        for one in by_case.values()
    )
    if sentence := next(filter(None, sentences), None):
        problems.append(sentence + " Widen its prior if that is too narrow." * (not campaign.table))
    if not any(np.ptp(one.curves, axis=0).any() for one in fitted.trainings) and not campaign.cheap_model:
        doubts = [*doubts, "No measured output has differed between any two runs."]
    return [Caution("emulator-error", " ".join([*problems, *doubts, mend]))] if problems or doubts else []


def failure_cautions(campaign: Campaign, fitted: Fitted, draws: Array) -> list[Caution]:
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
    nearness = nearness_to_failures(
        region.to_unit(spread_draws(draws, 500)[:, : len(names)]), region.to_unit(values), failed
    )
    where = whereabouts(names, values, failed)
    if not where and len(parts) == 2:
        where = whereabouts(region.names, np.vstack([selection.values for selection, _ in parts]), failed)
    return [failed_runs(len(reasons), len(failed), reasons, where, nearness)]
