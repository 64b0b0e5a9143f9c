"""Whether a larger budget is likely to mend a posterior whose rounds have not settled."""

import numpy as np

from calibrant import spelling
from calibrant.forward.emulators.curves import CurveEmulator
from calibrant.learn.design.nearness import near
from calibrant.learn.emulator.sizes import may_search
from calibrant.learn.emulator.survey import Survey
from calibrant.learn.emulator.training import Training, fewest_runs
from calibrant.learn.problem import Problem
from calibrant.learn.rounds import count_rounds
from calibrant.store.ledger import Ledger

# More runs help if the emulators err this many times as much without half of those that they have. That is a fall as
# the fourth root of the runs; a smooth function's error falls far faster, and scatter does not fall at all.
_LEAST_FALL = 1.2
# The fall is judged from so many times the fewest runs of an emulator.
_RUNS_TO_JUDGE = 5

_RAISE = "Raise `budget` and run again; the runs made so far are kept."


def budget_advice(problem: Problem, ledger: Ledger, survey: Survey) -> str:
    """Return sentences on whether more runs are likely to help, and on what to do."""
    is_precise = survey.shift.max() < survey.limits.warn
    if survey.is_cut_short or is_precise or not count_rounds(ledger):
        return f"More runs are likely to help. {_RAISE}"
    if not survey.fitted.local_region and may_search(problem):
        return f"More runs are likely to help, as they leave room to search for the posterior. {_RAISE}"

    pairs = zip(survey.fitted.trainings, survey.fitted.links, strict=True)
    fall = min(_fall_of_error(training, link.emulator, survey) for training, link in pairs)
    if fall > _LEAST_FALL:
        return f"More runs are likely to help, as the emulator's error is still falling. {_RAISE}"
    return (
        "A larger `budget` is unlikely to help, as doubling the runs has hardly lowered the emulator's error. The "
        "outputs may jump or scatter here: tighten the solver's tolerances or fix its steps, and run with "
        f"{spelling.flag('fresh')}; or narrow the priors."
    )


def _fall_of_error(training: Training, emulator: CurveEmulator, survey: Survey) -> float:
    """Return how many times larger the errors near the posterior are without every second run, than without one."""
    fewest = _RUNS_TO_JUDGE * fewest_runs(training.region)
    if len(training.x) < fewest:
        return np.inf
    judged = near(training.region, training.x, survey.values, fewest)[::2]
    transform = emulator.transform
    scale = training.scale_under(transform)

    without_one = emulator.leave_one_out()[0][judged]
    without_half = emulator.blind_to(judged).predict(training.x[judged])[0] - transform.compress(
        training.curves[judged]
    )
    errors = [np.median(np.linalg.norm(errors / scale, axis=1)) for errors in (without_half, without_one)]
    return float(errors[0] / errors[1]) if errors[1] > 0 else np.inf
