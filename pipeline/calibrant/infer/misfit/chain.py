"""A Markov chain over which terms are added, and with what patterns and sizes.

The prior probability of so many terms falls by one factor with each, however many candidates there are. That
corrects for their number, as in Scott and Berger, "Bayes and empirical-Bayes multiplicity adjustment in the
variable-selection problem". An output's outliers count as one term, and have a like prior among its values.
Specimens count as one too, and any number of the parameters is as likely to differ as any other.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.infer.misfit.candidates import Candidate
from calibrant.infer.misfit.evidence import Evidence
from calibrant.infer.misfit.linearised import Linearised
from calibrant.model.misfit.terms import Component, Kind, Pattern, Term

# A size moves by a normal step in its logarithm, with one of these sds.
_STEPS = (0.1, 0.4, 1.5)
# A smooth process's size must grow with its length: by up to this, in the logarithm, from one length to the next.
_RIDGE_SLOPE = 1.8
_OUTLIERS_TRIED = 6
_ODDS_AGAINST_TERM = 3
# An outlier's size is read off the data. In the logarithm, this is about what a wide prior on it would have cost.
_COST_OF_OUTLIER = 1.0


class Choice(NamedTuple):
    """One candidate's term."""

    options: tuple[int, ...]
    size: float


class State(NamedTuple):
    choices: tuple[Choice | None, ...]
    """For each candidate; None if it is left out."""
    outliers: frozenset[tuple[str, int]]
    """Their outputs and positions."""


class Chain:
    """Moves by Metropolis steps, each of which adds, removes or changes one term.

    Attributes:
        state: Where it is.
        fit: That of its state.
    """

    def __init__(self, linearised: Linearised, candidates: Sequence[Candidate], rng: np.random.Generator) -> None:
        """Begin with every term of an output and every suspect added, since what is needless soon goes."""
        self.candidates = candidates
        self._rng = rng
        self._of_outputs = [index for index, one in enumerate(candidates) if one.output and not one.is_stated]
        self._of_specimens = [index for index, one in enumerate(candidates) if not one.output]
        self._evidence = Evidence(linearised, has_specimens=bool(self._of_specimens))
        self._suspects: Mapping[str, Mapping[int, float]] = linearised.suspects
        self._all_suspects = [(name, position) for name, suspects in self._suspects.items() for position in suspects]
        self._value_counts = {name: len(linearised.fit[name]) for name in linearised.names}

        choices = tuple(self._first_choice(linearised, candidate) for candidate in candidates)
        self.state = State(choices, frozenset(self._all_suspects))
        self.fit = self._evidence(self.component(self.state))
        self._log_prior = self._log_prior_of(self.state)

    @property
    def adds_nothing(self) -> bool:
        return self._added_count(self.state) == 0

    def take_up(self, earlier: "Chain") -> None:
        """Go on from an earlier chain's choices, if it had like candidates and they do better than the first ones."""
        if _forms(earlier.candidates) != _forms(self.candidates):
            return
        choices = []
        for candidate, choice in zip(self.candidates, earlier.state.choices, strict=True):
            if choice and not isinstance(candidate.size, float):
                choice = choice._replace(size=float(np.clip(choice.size, candidate.size.lower, candidate.size.upper)))
            choices.append(choice)
        self._try(self.state._replace(choices=tuple(choices)))

    def sweep(self) -> None:
        """Try to add or remove each term, and to change those that are there."""
        for index, candidate in enumerate(self.candidates):
            if not candidate.is_stated:
                self._try(self._with(index, None if self.state.choices[index] else self._from_prior(candidate)))
            self._change_size(index)
            self._change_length(index)
            self._change_option(index)
        self._trade()

        for number in self._rng.permutation(len(self._all_suspects))[:_OUTLIERS_TRIED]:
            self._try(self.state._replace(outliers=self.state.outliers ^ {self._all_suspects[number]}))

    def component(self, state: State) -> Component:
        """Return the terms that a state stands for."""
        terms = []
        for candidate, choice in zip(self.candidates, state.choices, strict=True):
            if choice:
                options = [choices[index] for choices, index in zip(candidate.options, choice.options, strict=True)]
                terms.append(Term(candidate.output, candidate.pattern(*options), choice.size / candidate.unit))
        for name, position in sorted(state.outliers):
            terms.append(Term(name, Pattern(Kind.OUTLIER, index=position), self._suspects[name][position]))
        return tuple(terms)

    def _first_choice(self, linearised: Linearised, candidate: Candidate) -> Choice | None:
        if candidate.is_stated:
            size = candidate.size
            if not isinstance(size, float):
                size = float(linearised.values[0, linearised.model.prior.names.index(str(candidate.estimates))])
            return Choice(tuple(len(choices) // 2 for choices in candidate.options), size)

        choice = self._from_prior(candidate)
        assert not isinstance(candidate.size, float)
        if not candidate.output:
            return choice
        residuals = linearised.target(candidate.output) - linearised.fit[candidate.output]
        return choice._replace(
            size=float(np.clip(np.median(np.abs(residuals)), candidate.size.lower, candidate.size.upper))
        )

    def _from_prior(self, candidate: Candidate) -> Choice:
        """Draw a term that may be added. Its size is log-uniform."""
        prior = candidate.size
        assert not isinstance(prior, float)
        options = tuple(int(self._rng.integers(len(choices))) for choices in candidate.options)
        return Choice(options, prior.lower * (prior.upper / prior.lower) ** self._rng.random())

    def _change_size(self, index: int) -> None:
        choice = self.state.choices[index]
        if choice and not isinstance(self.candidates[index].size, float):
            step = _STEPS[self._rng.integers(len(_STEPS))] * self._rng.standard_normal()
            self._try_resized(index, choice, step)

    def _change_length(self, index: int) -> None:
        """Move to a neighbour among the first options, with a change of size that may follow it."""
        choice = self.state.choices[index]
        candidate = self.candidates[index]
        if not choice or not candidate.options:
            return
        direction = int(self._rng.choice([-1, 1]))
        if 0 <= choice.options[0] + direction < len(candidate.options[0]):
            moved = choice._replace(options=(choice.options[0] + direction, *choice.options[1:]))
            slope = 0.0 if isinstance(candidate.size, float) else _RIDGE_SLOPE * self._rng.random() ** 2
            self._try_resized(index, moved, direction * slope)

    def _change_option(self, index: int) -> None:
        """Draw one or two of the options anew, with a change of size."""
        choice = self.state.choices[index]
        if not choice or not choice.options or self.candidates[index].is_stated:
            return
        options = list(choice.options)
        for which in self._rng.integers(len(options), size=2):
            options[which] = int(self._rng.integers(len(self.candidates[index].options[which])))
        self._try_resized(index, choice._replace(options=tuple(options)), 0.5 * self._rng.standard_normal())

    def _trade(self) -> None:
        """Put one that is left out in place of one that is added. Two that explain the same seldom stand together."""
        optional = [index for index, candidate in enumerate(self.candidates) if not candidate.is_stated]
        present = [index for index in optional if self.state.choices[index]]
        absent = [index for index in optional if not self.state.choices[index]]
        if present and absent:
            old, new = int(self._rng.choice(present)), int(self._rng.choice(absent))
            choices = list(self._with(old, None).choices)
            choices[new] = self._from_prior(self.candidates[new])
            self._try(self.state._replace(choices=tuple(choices)))

    def _try_resized(self, index: int, choice: Choice, log_factor: float) -> None:
        """Try a choice with its size changed, by a move that is symmetric in the logarithm."""
        prior = self.candidates[index].size
        size = choice.size * math.exp(log_factor)
        log_ratio = 0.0
        if not isinstance(prior, float):
            old, new = prior.log_density(np.array([choice.size, size]))
            log_ratio = float(new - old) + log_factor
        if log_ratio > -np.inf:
            self._try(self._with(index, choice._replace(size=size)), log_ratio)

    def _with(self, index: int, choice: Choice | None) -> State:
        choices = self.state.choices
        return self.state._replace(choices=(*choices[:index], choice, *choices[index + 1 :]))

    def _try(self, state: State, log_ratio: float = 0.0) -> None:
        """Move to a state by Metropolis's rule. `log_ratio` is what the prior of its sizes gains."""
        fit = self._evidence(self.component(state))
        log_prior = self._log_prior_of(state)
        gain = fit.log_evidence - self.fit.log_evidence + log_prior - self._log_prior + log_ratio
        if gain > -self._rng.exponential():
            self.state = state
            self.fit = fit
            self._log_prior = log_prior

    def _added_count(self, state: State) -> int:
        of_outputs = sum(state.choices[index] is not None for index in self._of_outputs)
        return of_outputs + bool(self._specimen_count(state)) + len({name for name, _ in state.outliers})

    def _specimen_count(self, state: State) -> int:
        return sum(state.choices[index] is not None for index in self._of_specimens)

    def _log_prior_of(self, state: State) -> float:
        """Return the log prior of a state's choice of terms, without that of their patterns and sizes."""
        optional_count = len(self._of_outputs) + bool(self._of_specimens) + len(self._value_counts)
        added_count = self._added_count(state)
        log_prior = -added_count * math.log(_ODDS_AGAINST_TERM) - math.log(math.comb(optional_count, added_count))

        specimen_count = self._specimen_count(state)
        if specimen_count:
            log_prior -= math.log(len(self._of_specimens) * math.comb(len(self._of_specimens), specimen_count))

        for name, value_count in self._value_counts.items():
            count = sum(output == name for output, _ in state.outliers)
            if count:
                log_prior -= math.log(count * (count + 1) * math.comb(value_count, count)) + count * _COST_OF_OUTLIER
        return log_prior


def _forms(candidates: Sequence[Candidate]) -> list[tuple[str, list[int]]]:
    return [(candidate.output, [len(choices) for choices in candidate.options]) for candidate in candidates]


def sizes_by_name(chain: Chain, states: Sequence[State]) -> dict[str, Array]:
    """Return the draws of each quantity of the stated errors that the chain estimates anew."""
    sizes = {}
    for index, candidate in enumerate(chain.candidates):
        if candidate.estimates:
            sizes[candidate.estimates] = np.array([choice.size for state in states if (choice := state.choices[index])])
    return sizes
