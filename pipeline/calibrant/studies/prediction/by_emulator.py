"""Predicting through emulators, which are fitted anew at the coordinates that the user asks for.

A `Setting` holds those of the user's points that share their controls, and the posterior's draws to predict from.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calibrant.arrays import batches, even_indices
from calibrant.config.campaign import Campaign
from calibrant.hashing import generator
from calibrant.learn.design.selection import compatible_runs
from calibrant.learn.emulator.training import fewest_runs
from calibrant.learn.stages import stored_stages
from calibrant.model.data.measurements import Case, Output, case_of
from calibrant.simulators.simulator import Inputs
from calibrant.store.ledger import STATUS, Ledger
from calibrant.store.store import Store
from calibrant.studies.aimed.aim import Aim
from calibrant.studies.aimed.choice import best_emulators, campaign_emulators_or_reason
from calibrant.studies.aimed.emulator import Emulators
from calibrant.studies.aimed.fitting import nearby_emulators
from calibrant.studies.aimed.goal import Doubt
from calibrant.studies.prediction.points import Block, Drawer, Points, Setting, aim_at
from calibrant.studies.prediction.results import visible_variance

# Points are predicted this many at a time, so that a long curve's draws need not all be in memory.
_BLOCK_POINTS = 1000

# More runs would not change a prediction once the emulator's sd is this share of the rest, at so many draws.
_TOLERANCE = 0.15
_JUDGED_DRAWS = 100


@dataclass(frozen=True)
class PredictionGoal:
    """Predicting some outputs at settings that share their text controls."""

    campaign: Campaign
    settings: Sequence[Setting]
    outputs: tuple[Output, ...]
    default_budget: int = 0

    @cached_property
    def aim(self) -> Aim:
        return aim_at(self.campaign, self.settings, self.outputs)

    def doubt(self, emulators: Emulators, rng: np.random.Generator) -> Doubt:
        """Return the largest ratio of the emulator's sd to that of its mean over the draws, beside the tolerance."""
        all_inputs = []
        needs = []
        for setting in self.settings:
            inputs = setting.inputs(self.campaign)[setting.probe_count :]
            inputs = inputs[even_indices(len(inputs), _JUDGED_DRAWS)]
            ratios = []
            for emulator in emulators.values():
                columns = emulator.columns_at(setting.coordinates)
                emulated = emulator.at(inputs, columns)
                scattered = emulated.values(emulator.draw_scatter(inputs, rng)[:, columns])
                ratios.append(np.max(emulated.variance() / visible_variance(scattered), axis=1))
            all_inputs.append(inputs)
            needs.append(np.max(ratios, axis=0))
        size = np.sqrt(max(np.mean(of_setting) for of_setting in needs)) / _TOLERANCE
        return Doubt(float(size), np.vstack(all_inputs), np.concatenate(needs))


def prediction_goals(
    campaign: Campaign, points: Points, key: Callable[[Inputs], Case] = case_of
) -> list[PredictionGoal]:
    """Return a goal for each case among some points. `key` gives the case of a setting's controls."""
    settings_by_case: dict[Case, list[Setting]] = {}
    for setting in points.settings:
        settings_by_case.setdefault(key(setting.controls), []).append(setting)
    return [PredictionGoal(campaign, settings, points.outputs) for settings in settings_by_case.values()]


def is_emulable(campaign: Campaign, ledger: Ledger, setting: Setting) -> bool:
    """Say whether the case of a setting's controls has enough finished runs to fit an emulator."""
    runs = compatible_runs(campaign, ledger, campaign.case(setting.controls))
    done_count = np.sum(ledger[STATUS][runs.rows] == "done")
    return bool(done_count >= fewest_runs(runs.region))


def emulator_drawer(campaign: Campaign, points: Points, store: Store) -> Drawer:
    """Fit emulators to the stored runs, and return a function that draws from them at some points.

    Raises `InputError` if a point lies outside what was simulated. Nothing is written to the store.
    """
    stages = stored_stages(store.layout, writable=False)
    goals = prediction_goals(campaign, points, campaign.case)
    fitted = []
    for goal in goals:
        of_campaign = campaign_emulators_or_reason(goal.aim, store, stages)
        fitted.append(best_emulators(goal, of_campaign, nearby_emulators(goal.aim, store, stages), store.ledger))
    return drawer_of(goals, fitted)


def drawer_of(goals: Sequence[PredictionGoal], fitted: Sequence[Emulators]) -> Drawer:
    """Return a function that draws from the emulators of each goal at its settings."""
    by_place: Mapping[str, Emulators] = {
        setting.place: emulators for goal, emulators in zip(goals, fitted, strict=True) for setting in goal.settings
    }

    def draw(setting: Setting, output: Output) -> Iterator[Block]:
        """Yield the emulator's mean at each of the posterior's draws, plus its error and any physical scatter."""
        emulator = by_place[setting.place][output.name]
        problem = emulator.aim.problem
        inputs = setting.inputs(problem)
        columns = emulator.columns_at(setting.coordinates)
        scattered = emulator.draw_scatter(inputs, generator(problem.seed, "scatter", setting.place))[:, columns]

        for block in batches(len(columns), _BLOCK_POINTS):
            emulated = emulator.at(inputs, columns[block])
            # One draw has the same error at every point and setting, which makes it a whole curve.
            normals = generator(problem.seed, "predict", output.name).standard_normal(emulated.weight_sds.shape)
            normals[: setting.probe_count] = 0
            error = emulated.error(normals)
            of_interpolation = normals[:, -1:] * emulated.basis[-1]
            draws = emulated.values(error + scattered[:, block])
            values = emulated.values()
            emulator_variance = np.mean((emulated.values(error - of_interpolation) - values) ** 2, axis=0)
            interpolation_variance = np.mean((emulated.values(of_interpolation) - values) ** 2, axis=0)
            yield Block(draws, emulator_variance, interpolation_variance)

    return draw
