"""The upstream points that have a plane, through which `conditional` samples and simulates without runs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calibrant.arrays import Array
from calibrant.checks.extrapolation import beyond_the_runs
from calibrant.errors import CampaignError
from calibrant.hashing import generator
from calibrant.infer.cut.local import LocalPosterior
from calibrant.infer.cut.posterior import CutPosterior
from calibrant.infer.cut.split import Split
from calibrant.learn.conditional.sweeps import UpstreamPoint
from calibrant.learn.emulator.fitting import Fitted
from calibrant.learn.problem import Problem
from calibrant.model.forward import Outputs

_DRAWS = 2000


def fewest_points(problem: Problem) -> int:
    """Return the upstream points that an interpolation needs."""
    return len(problem.prior.with_role("upstream")) + 3


@dataclass(frozen=True)
class Planes:
    """The models at the upstream points. They also serve `validate` as the method's `Folds`."""

    problem: Problem
    points: Sequence[UpstreamPoint]
    """All of them, with a plane or without."""
    table: Fitted | None = None
    """The emulators of a table of runs, if the planes are theirs."""

    def __post_init__(self) -> None:
        if len(self.working) < fewest_points(self.problem):
            reasons = [reason for point in self.points for reason in point.failure_reasons]
            reason = reasons[0] if reasons else "they are not distinct"
            message = f"only {len(self.working)} upstream points have enough finished runs. The first failure: {reason}"
            raise CampaignError(message)

    @property
    def working(self) -> list[UpstreamPoint]:
        return [point for point in self.points if point.plane]

    @property
    def posteriors(self) -> list[LocalPosterior]:
        return [point.posterior for point in self.points if point.posterior]

    @property
    def shift(self) -> float:
        """The most that a plane's error may move a quantity, in sds."""
        return max(posterior.shift for posterior in self.posteriors)

    @cached_property
    def cut(self) -> CutPosterior:
        given = np.array([point.values for point in self.working])
        is_pooled = self.problem.options.posterior == "pooled"
        return CutPosterior.of(Split(self.problem.prior), given, self.posteriors, is_pooled)

    def beyond_the_table(self) -> str | None:
        """Return a sentence if the planes are from a table whose runs the posterior leaves."""
        if self.table is None:
            return None
        draws = self.cut.draw_at_points(_DRAWS, generator(self.problem.seed, "beyond the table"))
        parameters = draws[:, : len(self.problem.prior.parameters)]
        for runs in {training.case: training for training in self.table.trainings}.values():
            sentence = beyond_the_runs(runs.region.names, runs.x, runs.region.to_unit(parameters), is_designed=False)
            if sentence:
                return sentence
        return None

    def sample(self, experiment: int, rng: np.random.Generator) -> Array:
        """Return draws of the posterior without one experiment, whose λ are the upstream points."""
        models = [point.model(self.problem).without(experiment) for point in self.working]
        posteriors = [LocalPosterior.solve(model, rng) for model in models]
        return CutPosterior.of(self.cut.split, self.cut.given, posteriors).draw_at_points(_DRAWS, rng)

    def simulate(self, experiment: int | None, values: Array, rng: np.random.Generator) -> Outputs:
        """Draw each observed output, with the plane's error, at rows of values whose λ are the upstream points."""
        is_upstream = self.cut.split.is_upstream
        nearest = self.cut.nearest(values[:, is_upstream])
        observed = self.problem.data.observed
        simulated = {output.name: np.empty((len(values), len(measured.values))) for output, measured in observed}
        for index in np.unique(nearest):
            is_here = nearest == index
            model = self.working[index].model(self.problem.of_outputs())
            for name, outputs in model.sample_outputs(values[is_here][:, ~is_upstream], rng).items():
                simulated[name][is_here] = outputs
        return simulated
