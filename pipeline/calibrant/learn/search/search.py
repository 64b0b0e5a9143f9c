"""The search as the loop of rounds sees it: whether it has more to do, and its next runs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calibrant.arrays import Array
from calibrant.forward.emulators.neighbourhood import Neighbourhood
from calibrant.hashing import generator
from calibrant.learn.design.plan import write_down
from calibrant.learn.design.selection import compatible_runs
from calibrant.learn.problem import Problem
from calibrant.learn.rounds import TooFewRuns
from calibrant.learn.search.descents import Descent, follow_descents
from calibrant.learn.search.evaluations import Evaluations, search_settings
from calibrant.learn.search.modes import find_neighbourhoods
from calibrant.learn.search.steps import Stepper, next_points
from calibrant.learn.search.twins import are_images, mirror_images
from calibrant.store.ledger import PICK, PURPOSE, SEARCH, STATUS, Ledger


@dataclass(frozen=True)
class Search:
    """Where the search stands."""

    problem: Problem
    evaluations: Evaluations
    descents: list[Descent]
    """The best first."""
    picks: Array
    """The values of the picks since the search began, unless those are evaluations."""
    latest: Array
    """Those of the last run that was aimed at the posterior, as one row or none. New data seldom move it far."""

    @classmethod
    def read(cls, problem: Problem, ledger: Ledger) -> "Search":
        """Work out from a ledger's runs where it stands."""
        evaluations = Evaluations.read(problem, ledger)
        picks = _later_picks(problem.cheapest, ledger)
        latest = picks[-1:]
        if len(search_settings(problem)) == 1:
            picks = picks[:0]
        return cls(problem, evaluations, follow_descents(evaluations), picks, latest)

    @property
    def lacks_starts(self) -> bool:
        """Whether too few sets have been evaluated for a model of the outputs."""
        return bool(np.isfinite(self.evaluations.misfits).sum() < self.evaluations.points.shape[1] + 3)

    @cached_property
    def steppers(self) -> list[Stepper]:
        """One for each descent."""
        turn = len(self.evaluations.points)
        return [
            Stepper(descent, self.evaluations, generator(self.problem.seed, "search", turn, descent.centre))
            for descent in self.descents
        ]

    @property
    def is_going(self) -> bool:
        """Whether it has anything left to do."""
        return self.lacks_starts or self.seeks_twins or not all(stepper.has_ended for stepper in self.steppers)

    @property
    def has_arrived(self) -> bool:
        """Whether the best descent has ended."""
        return not self.lacks_starts and self.steppers[0].has_ended

    @property
    def seeks_twins(self) -> bool:
        """Whether the best mode's mirror images are yet to be run, or to be followed to their ends."""
        return len(self._images) > 0 or bool(self._steppers_from_images)

    @cached_property
    def _images(self) -> Array:
        """The best mode's mirror images, unless those of one that fits about as well have been run."""
        evaluations = self.evaluations
        misfit_at_mirror = min(descent.misfit_at_mirror for descent in self.descents)
        if not self.has_arrived or misfit_at_mirror < evaluations.misfits.min() + evaluations.tolerance:
            return evaluations.points[:0]
        prior = evaluations.misfit.prior
        centre = evaluations.points[self.descents[0].centre]
        has_been_run = are_images(prior, evaluations.points, centre).any()
        return evaluations.points[:0] if has_been_run else mirror_images(prior, centre)

    @property
    def _steppers_from_images(self) -> list[Stepper]:
        return [stepper for stepper in self.steppers if stepper.descent.is_from_image and not stepper.has_ended]

    @property
    def is_falling(self) -> bool:
        """Whether the best descent has only just begun, or its latest runs have left a whole posterior behind."""
        best = self.descents[0]
        recent = 2 * (self.evaluations.points.shape[1] + 1)
        if len(best.history) < recent:
            return not self.has_arrived
        return bool(best.history[-recent] - self.evaluations.misfits[best.centre] > self.evaluations.tolerance)

    @property
    def confirmations(self) -> int:
        """How many starts have led to about the best misfit."""
        misfits = self.evaluations.misfits
        limit = misfits.min() + self.evaluations.tolerance
        return sum(descent.starts for descent in self.descents if descent.history and misfits[descent.centre] < limit)

    @property
    def finished_starts(self) -> int:
        """How many starts have been followed to their end."""
        return sum(stepper.descent.starts for stepper in self.steppers if stepper.has_ended)

    @cached_property
    def neighbourhoods(self) -> tuple[Neighbourhood, ...]:
        """Those of the modes so far. Raises `TooFewRuns` if it lacks starts."""
        if self.lacks_starts:
            message = "too few runs have worked to search for the posterior. Raise it."
            raise TooFewRuns(self.problem.error(["method", "budget"], message))
        return find_neighbourhoods(self.evaluations, self.descents, self.picks)

    def next_values(self, count: int) -> Array:
        """Return about `count` rows of values for the descents that have not ended. Twins come first."""
        prior = self.evaluations.misfit.prior
        if len(self._images):
            return prior.values(self._images)
        points = next_points(self._steppers_from_images or self.steppers, count)
        return prior.values(np.reshape(points, (-1, len(prior.axes))))


def has_begun(problem: Problem, ledger: Ledger) -> bool:
    """Return whether any run of a search bears on the problem as it now stands.

    Runs that only checked the search of a cheaper level, which has since been dropped, do not.
    """
    if not (ledger[PURPOSE] == SEARCH).any():
        return False
    cheapest = problem.cheapest
    levels = problem.simulator.levels()
    dropped = levels[: levels.index(cheapest.level)]
    for case in problem.cases:
        runs = compatible_runs(cheapest, ledger, case)
        runs = runs.where(ledger[PURPOSE][runs.rows] == SEARCH)
        for level in dropped:
            runs = runs.elsewhere_than(compatible_runs(problem.at(level), ledger, case))
        if len(runs.rows):
            return True
    return False


def neighbourhoods_found(problem: Problem, ledger: Ledger) -> tuple[Neighbourhood, ...]:
    """Return the neighbourhoods that a search has found, or none if there has been no search."""
    if not has_begun(problem, ledger):
        return ()
    search = Search.read(problem, ledger)
    return () if search.lacks_starts else search.neighbourhoods


def plan_sets(problem: Problem, ledger: Ledger, values: Array) -> Array:
    """Write down each row of values at each of the search's settings, and return the rows that are yet to be run."""
    settings = search_settings(problem)
    inputs = [{**problem.prior.inputs(row), **setting} for row in values for setting in settings]
    rows = write_down(problem, ledger, problem.at_all_levels(inputs), SEARCH)
    return np.asarray(rows[ledger[STATUS][rows] == "pending"])


def _later_picks(problem: Problem, ledger: Ledger) -> Array:
    """Return the parameters of the finished picks since the search began, as far as the prior allows them."""
    prior = problem.prior.of_parameters()
    is_later = np.cumsum(ledger[PURPOSE] == SEARCH) > 0
    is_wanted = is_later & (ledger[PURPOSE] == PICK) & (ledger[STATUS] == "done")
    picks = []
    for case in problem.cases:
        runs = compatible_runs(problem, ledger, case)
        picks.append(runs.values[is_wanted[runs.rows], : len(prior.axes)])
    values = np.vstack(picks)
    return np.asarray(values[prior.allows(values)])
