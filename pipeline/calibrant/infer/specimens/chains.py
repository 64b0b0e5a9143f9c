"""Running the chains of a campaign with specimens: a warm-up, and then checkpointed segments until they converge.

Proposals are fitted anew only between *epochs*, and only the last epoch's draws are kept. Values are wide rows.
"""

from collections.abc import Sequence

import numpy as np

from calibrant.arrays import Array
from calibrant.infer.chains import Chains, steps_to_add
from calibrant.infer.diagnostics import Diagnostics
from calibrant.infer.draws import Posterior
from calibrant.infer.job import Job
from calibrant.infer.specimens import tuning
from calibrant.infer.specimens.tally import ExperimentTally
from calibrant.store.records import Record

# The epochs of the warm-up have so many draws over all the chains, but at least the second number of steps.
_WARM_UP_DRAWS = (100, 200, 400)
_FEWEST_STEPS = 8
_LONGEST_SEGMENT = 200
# Chains that have made so many steps, and need over so many times more, get new proposals.
_FIRST_PATIENCE = 200
_SLOW_SHORTFALL = 4


class _Epoch:
    """Steps of all the chains with the same proposals, from the record of `tuning.start` or `tuning.retune`."""

    def __init__(self, job: Job, number: int, tuned: Record, earlier_steps: int) -> None:
        self.job = job
        self.number = number
        self.total_steps = earlier_steps
        self.steps = 0
        self.tally = ExperimentTally()
        self._inputs = tuned["inputs"]
        self._scores = tuned["scores"]
        self._proposals = tuning.proposals_from(tuned)
        self._segments: list[Record] = []

    @property
    def steps_left(self) -> int:
        return self.job.settings.max_steps - self.total_steps

    def extend(self, steps: int) -> Record:
        """Make so many further steps, with a task for each group of chains. Return the whole epoch's trace."""
        groups = np.array_split(np.arange(len(self._inputs)), self.job.settings.chain_tasks)
        for start in range(0, steps, _LONGEST_SEGMENT):
            length = min(_LONGEST_SEGMENT, steps - start)
            tasks = [(self._inputs[group], self._scores[group], self._proposals, length) for group in groups]
            traces = self.job.run_tasks(f"specimens-{self.number}-{len(self._segments)}", tuning.run, tasks)
            for trace in traces:
                self.tally.add(trace["tally"])

            self._segments.append(tuning.joined_traces(traces, axis=0))
            self._inputs = self._segments[-1]["inputs"][:, -1]
            self._scores = self._segments[-1]["scores"][:, -1]
        self.steps += steps
        self.total_steps += steps
        return tuning.joined_traces(self._segments, axis=1)

    def following(self, trace: Record) -> "_Epoch":
        """Return the next epoch, whose proposals are fitted to this one's trace."""
        (tuned,) = self.job.run_tasks(f"specimens-tune-{self.number}", tuning.retune, [trace])
        return _Epoch(self.job, self.number + 1, tuned, self.total_steps)


def sample_specimens(job: Job) -> Posterior:
    """Sample until every estimated quantity has converged, or the chains have made `max_steps`.

    The result has no evidence, and its chains' `log_prior` is in the user's units.
    """
    epoch = _warmed_up(job, None, _WARM_UP_DRAWS)
    specimens = tuning.hierarchy_of(job.target).likelihood.specimens
    patience = _FIRST_PATIENCE
    shortfall = 1.0
    while True:
        trace = epoch.extend(max(min(steps_to_add(epoch.steps, shortfall), epoch.steps_left), _FEWEST_STEPS))
        values = _values(job, trace)
        diagnostics = Diagnostics.of(values)
        shortfall = float(diagnostics.shortfall(job.settings.ess).max())
        job.report(
            f"{epoch.total_steps} steps, R-hat {diagnostics.r_hat.max():.3f}, bulk ESS {diagnostics.ess_bulk.min():.0f}"
        )
        if shortfall < 1 or epoch.steps_left <= 0:
            break
        if epoch.steps >= patience and shortfall > _SLOW_SHORTFALL and epoch.steps_left > 4 * epoch.steps:
            epoch = epoch.following(trace)
            patience *= 4

    log_prior = specimens.log_density(values.reshape(-1, values.shape[-1])).reshape(values.shape[:2])
    chains = Chains(trace["inputs"], log_prior, trace["log_likelihood"], diagnostics, shortfall < 1, epoch.tally)
    return Posterior(chains, values, log_evidence=None, converged=chains.converged, tally=job.tally)


def rough_draws(job: Job, steps: int, known: Array | None = None) -> Array:
    """Return the draws (rows, columns) of short chains. They start at the `known` rows of a like posterior, if any."""
    epoch = _warmed_up(job, known, _WARM_UP_DRAWS[:2] if known is None else _WARM_UP_DRAWS[1:])
    values = _values(job, epoch.extend(steps))
    return np.asarray(job.rng("shuffle").permutation(values.reshape(-1, values.shape[-1])))


def _warmed_up(job: Job, known: Array | None, draw_counts: Sequence[int]) -> _Epoch:
    """Start the chains, and return the epoch that follows some short ones with so many draws each."""
    job.report("warming up the chains")
    chain_count = job.settings.chains
    (started,) = job.run_tasks("specimens-start", tuning.start, [(chain_count, known)])
    epoch = _Epoch(job, 0, started, earlier_steps=0)
    for draw_count in draw_counts:
        epoch = epoch.following(epoch.extend(max(draw_count // chain_count, _FEWEST_STEPS)))
    return epoch


def _values(job: Job, trace: Record) -> Array:
    """Return a trace's values (chain, draw, columns), with a new specimen in each draw."""
    hierarchy = tuning.hierarchy_of(job.target)
    chain_count, steps = trace["log_likelihood"].shape
    wide = hierarchy.wide(
        trace["inputs"].reshape(chain_count * steps, -1), trace["scores"].reshape(chain_count * steps, -1)
    )
    wide = hierarchy.likelihood.specimens.with_new_specimen(wide, job.rng("new specimen"))
    return wide.reshape(chain_count, steps, -1)
