"""What each candidate would teach of the parameters and the questions, alone or after others."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from calibrant.arrays import Array
from calibrant.learn.problem import Problem
from calibrant.model.data.measurements import Output
from calibrant.studies.aimed.aim import inputs_at
from calibrant.studies.aimed.emulator import Emulators
from calibrant.studies.prediction.model_error import ModelError
from calibrant.studies.prediction.points import Setting
from calibrant.studies.questions.response import Response, Samples, even_scores
from calibrant.studies.suggestion.candidates import Candidate
from calibrant.studies.suggestion.gain import Outcomes, Signal
from calibrant.studies.suggestion.measurements import Measurements, measurements_of


class Lesson(NamedTuple):
    """What some experiments are expected to teach."""

    gain: float
    sds: dict[str, float]


class _Variance(NamedTuple):
    """Of a question."""

    total: float
    lasting: float
    """The part from its uncertain controls and from physical scatter, of which no experiment tells."""


def learnable(problem: Problem) -> list[str]:
    """Return the parameters that a new experiment on a new specimen tells of: the shared ones, and the populations."""
    prior = problem.prior
    apart = [*prior.specimens.columns, *prior.with_role("upstream")]
    return [*(name for name in prior.parameters if name not in apart), *prior.specimens.hyperpriors]


@dataclass(frozen=True)
class Ranking:
    error: ModelError
    emulators: Mapping[str, Emulators]
    """By the place of each of the candidates' settings."""
    responses: Mapping[str, Response]
    """By each question's name."""
    target: str | None
    """The question or parameter that matters; by default all the parameters together."""

    def table(self, candidates: Sequence[Candidate], count: int | None) -> pd.DataFrame:
        """Return a row for each candidate, the best first; or for `count` of them, each the best after those above."""
        if count is None:
            rows = [self._row(*pair, 0.0) for pair in zip(candidates, self._lessons([], candidates), strict=True)]
            return pd.DataFrame(sorted(rows, key=_merit, reverse=True))

        chosen: list[Candidate] = []
        others = list(candidates)
        rows = []
        total = 0.0
        for _ in range(count):
            lessons = list(self._lessons(chosen, others))
            options = [self._row(*pair, total) for pair in zip(others, lessons, strict=True)]
            best = int(np.argmax([_merit(row) for row in options]))
            total += options[best]["gain"]
            rows.append(options[best] | {"total_gain": total})
            chosen.append(others.pop(best))
        return pd.DataFrame(rows)

    @cached_property
    def present_sds(self) -> dict[str, float]:
        """The sd of each parameter and question now."""
        sds = {name: float(draws.std()) for name, draws in self._parameters.items()}
        return sds | {name: float(np.sqrt(variance.total)) for name, variance in self._question_variances.items()}

    def _row(self, candidate: Candidate, lesson: Lesson, gain_before: float) -> dict[str, Any]:
        row: dict[str, Any] = {"candidate": candidate.label}
        row |= {control.name: candidate.control(control.name) for control in self.error.problem.data.controls}
        row["gain"] = max(lesson.gain - gain_before, 0.0)
        if candidate.cost is not None:
            row |= {"cost": candidate.cost, "gain_per_cost": row["gain"] / candidate.cost}
        return row | {f"sd_{name}": sd for name, sd in lesson.sds.items()}

    def _lessons(self, chosen: Sequence[Candidate], candidates: Sequence[Candidate]) -> Iterator[Lesson]:
        """Yield the lesson of each candidate together with the `chosen` ones.

        The simulator's own error is drawn jointly with that at the questions, so a test near those tells of it.
        """
        of_questions = [response.setting_at(np.zeros(response.dimensions)) for response in self.responses.values()]
        taken = sum(candidate.size for candidate in chosen) + sum(
            response.width for response in self.responses.values()
        )
        for batch in self.error.batches([candidate.size for candidate in candidates], taken):
            settings = [trial.setting for candidate in (*chosen, *candidates[batch]) for trial in candidate.trials]
            drawn = self.error.added_to([*of_questions, *settings], self.error.problem.data.outputs, self._at_probes)
            by_place = {setting.place: setting for setting in drawn}

            questions = {}
            for (name, response), setting in zip(self.responses.items(), drawn, strict=False):
                values = np.resize(self.error.values, (self.error.count, self.error.values.shape[1]))
                questions[name] = response.simulated(inputs_at(self.error.problem, values, setting.controls), setting)
            before = [part for candidate in chosen for part in self._measurements(candidate, by_place)]
            for candidate in candidates[batch]:
                yield self._lesson(Measurements.joined([*before, *self._measurements(candidate, by_place)]), questions)

    def _measurements(self, candidate: Candidate, settings: Mapping[str, Setting]) -> Iterator[Measurements]:
        for trial in candidate.trials:
            place = trial.setting.place
            for reading in trial.readings:
                yield measurements_of(self.error, self.emulators[place], settings[place], reading)

    def _lesson(self, measurements: Measurements, questions: Mapping[str, Array]) -> Lesson:
        """Return what some measurements teach, given each question's draws at the middle of its controls' priors."""
        of_parameters = self._outcomes(measurements, [])
        of_questions = of_parameters
        if questions and self.error.problem.data.models_misfit:
            of_questions = self._outcomes(measurements, list(questions.values()))

        gain = of_parameters.gain()
        variances = of_parameters.variances(np.column_stack(list(self._parameters.values())))
        sds = dict(zip(self._parameters, np.sqrt(variances).tolist(), strict=True))
        if self.target in self._parameters:
            gain = min(gain, of_parameters.gain_for(self._parameters[self.target], 0.0))
        for name, draws in questions.items():
            lasting = self._question_variances[name].lasting
            sds[name] = float(np.sqrt(of_questions.variances(draws[:, None])[0] + lasting))
            if name == self.target:
                gain = min(of_questions.gain(), of_questions.gain_for(draws, lasting))
        return Lesson(gain, sds)

    def _outcomes(self, measurements: Measurements, further: list[Array]) -> Outcomes:
        """Return the outcomes for the parameters, and for some `further` quantities that do not follow from those."""
        problem = self.error.problem
        features = np.column_stack([*self._parameters.values(), *further])
        is_smooth = set(problem.prior.parameters) <= self._parameters.keys()
        is_exact = is_smooth and not problem.data.models_misfit and problem.stochastic != "physical"
        return Outcomes(Signal.of(measurements, None if is_exact else features, is_smooth), features.shape[1])

    def _at_probes(self, setting: Setting, output: Output) -> Array:
        for response in self.responses.values():
            if setting.place == response.place:
                return response.at_probes(setting, output)
        emulator = self.emulators[setting.place][output.name]
        inputs = inputs_at(self.error.problem, self.error.probes, setting.controls)
        return emulator.at(inputs, emulator.columns_at(setting.coordinates)).values()

    @cached_property
    def _parameters(self) -> dict[str, Array]:
        """The draws of each one that can be learnt."""
        names = self.error.problem.prior.specimens.names
        columns = {name: self.error.values[:, names.index(name)] for name in learnable(self.error.problem)}
        return {name: np.resize(draws, self.error.count) for name, draws in columns.items()}

    @cached_property
    def _question_variances(self) -> dict[str, _Variance]:
        draws = np.arange(self.error.count)
        variances = {}
        for name, response in self.responses.items():
            rng = np.random.default_rng(0)
            scores = rng.permutation(even_scores(len(draws), response.dimensions, rng))
            values, _ = response(Samples(draws, scores))
            middle = Samples(draws, np.zeros_like(scores))
            has_scatter = self.error.problem.stochastic == "physical"
            at_middle = response.simulated(response.inputs(middle)) if has_scatter else response(middle)[0]
            variances[name] = _Variance(float(values.var()), float(np.var(values - at_middle)))
        return variances


def _merit(row: Mapping[str, Any]) -> float:
    return float(row.get("gain_per_cost", row["gain"]))
