"""Whether a posterior found through emulators can be trusted."""

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.emulators.kernels import squared_distances
from calibrant.hashing import generator
from calibrant.likelihoods.noise import levels, whiten
from calibrant.methods.calibration import Caution, spread_draws
from calibrant.methods.emulator import Fitted
from calibrant.methods.failures import failed_runs, whereabouts

_DRAWS = 128
SHIFT_LIMIT = 0.25


def emulator_shift(campaign: Campaign, fitted: Fitted, draws: Array) -> Array:
    """How far the emulators' error may move each parameter's mean, in sds of the exact posterior.

    Near a draw the simulator is linear with whitened slopes J, so the exact posterior has precision
    P = JᵀJ + the prior's, and an emulator error e moves its mean by P⁻¹Jᵀe. This is that shift's root mean
    square, over the posterior and over the errors that the emulators allow.
    """
    space, likelihood = campaign.space, fitted.likelihood
    values, size = spread_draws(draws, _DRAWS), len(space.parameters)
    points, rng = space.points(values), generator(campaign.keys.seed, "shift")
    step = 1e-2 * points.std(axis=0) + 1e-12
    precision, pull = np.tile(np.eye(size), (len(values), 1, 1)), np.zeros((len(values), size))
    for name, (measured, _) in likelihood.outputs.items():
        level = levels(measured.noise, space, values)[:, None]
        here = likelihood.mean(name, values)
        moved = [likelihood.mean(name, space.values(points + step * unit)) for unit in np.eye(len(step))[:size]]
        slopes = whiten(measured.noise, np.stack(moved, axis=1) - here[:, None]) / (step[:size] * level)[..., None]
        precision += slopes @ slopes.mT
        pull += np.einsum(
            "bpn,bn->bp", slopes, whiten(measured.noise, likelihood.draw_errors(name, values, rng)) / level
        )
    covariance = np.linalg.inv(precision)
    shifts = np.einsum("bpq,bq->bp", covariance, pull) ** 2 / np.diagonal(covariance, axis1=1, axis2=2)
    return np.asarray(np.sqrt(shifts.mean(axis=0)))


def error_cautions(campaign: Campaign, fitted: Fitted, draws: Array, shift: Array) -> list[Caution]:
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
    return [Caution("emulator-error", " ".join(problems))] if problems else []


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
