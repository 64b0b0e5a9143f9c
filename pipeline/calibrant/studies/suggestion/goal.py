"""Where candidates need the simulator, and how far emulators are from ranking them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calibrant.arrays import even_indices
from calibrant.model.data.measurements import Case, case_of
from calibrant.studies.aimed.aim import Aim
from calibrant.studies.aimed.emulator import Emulators
from calibrant.studies.aimed.goal import Doubt
from calibrant.studies.prediction.model_error import ModelError
from calibrant.studies.prediction.points import aim_at
from calibrant.studies.suggestion.candidates import Candidate, Trial
from calibrant.studies.suggestion.gain import Signal
from calibrant.studies.suggestion.measurements import Measurements, measurements_of

# More runs would not change a gain once the emulators' error leaves so many nats open, plus this share of it.
_TOLERANCE = 0.03
_RELATIVE_TOLERANCE = 0.01

_RUNS_PER_INPUT = 30
_JUDGED_DRAWS = 64
_JUDGED_TRIALS = 60


@dataclass(frozen=True)
class CandidatesGoal:
    """Ranking the candidates' trials that share their text controls."""

    error: ModelError
    trials: Sequence[Trial]

    @cached_property
    def aim(self) -> Aim:
        settings = [trial.setting for trial in self.trials]
        problem = self.error.problem
        outputs = tuple(output for output in problem.data.outputs if any(one.wants(output) for one in settings))
        return aim_at(problem, settings, outputs, use="suggest")

    @property
    def default_budget(self) -> int:
        return _RUNS_PER_INPUT * self.aim.cloud.dimensions

    def doubt(self, emulators: Emulators, rng: np.random.Generator) -> Doubt:
        """Return the largest doubt about a trial's gain, beside the tolerance."""
        inputs = []
        sizes = []
        for index in even_indices(len(self.trials), _JUDGED_TRIALS):
            setting, readings = self.trials[index]
            setting = replace(setting, values=rng.permutation(setting.values)[:_JUDGED_DRAWS])
            parts = [measurements_of(self.error, emulators, setting, reading) for reading in readings]
            signal = Signal.of(Measurements.joined(parts))
            sizes.append(signal.doubt / (_TOLERANCE + _RELATIVE_TOLERANCE * signal.normal_gains().sum()))
            inputs.append(setting.inputs(self.error.problem))
        return Doubt(max(sizes), np.vstack(inputs), np.repeat(np.square(sizes), len(inputs[0])))


def candidates_goals(error: ModelError, candidates: Sequence[Candidate]) -> list[CandidatesGoal]:
    """Return a goal for each choice of the text controls among some candidates."""
    trials_by_case: dict[Case, list[Trial]] = {}
    for candidate in candidates:
        for trial in candidate.trials:
            trials_by_case.setdefault(case_of(trial.setting.controls), []).append(trial)
    return [CandidatesGoal(error, trials) for trials in trials_by_case.values()]
