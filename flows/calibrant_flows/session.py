"""What a flow works with: the campaign, its store and its workers, held open by one driver.

*Stage* has two meanings here: `Session.stage` marks a step for the progress display, while `Session.stages` computes
results and stores them, so that a resumed campaign finds them again.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from calibrant.arrays import Array
from calibrant.config.campaign import Campaign
from calibrant.durations import format_duration
from calibrant.hashing import generator
from calibrant.infer.draws import spread_draws
from calibrant.infer.job import Job, Settings
from calibrant.infer.target import Target
from calibrant.learn.stages import stored_stages
from calibrant.methods.shared.calibration import Calibration
from calibrant.methods.shared.finishing import publish
from calibrant.methods.shared.identified_errors import with_identified_errors
from calibrant.report.result import Result
from calibrant.simulators.runs import Runner
from calibrant.store.attempts import StageProgress
from calibrant.store.ledger import PURPOSE, STATUS, TABLE, Ledger
from calibrant.store.store import Store
from calibrant_cluster.pool import Pool
from calibrant_cluster.profile import Profile
from calibrant_flows.progress import Progress
from calibrant_flows.stopping import Stop

STARTING_DRAWS = 1500
"""How many of a stored posterior's draws a study starts from: enough to show its shape, and few to send to workers."""

# The time left is taken from the pace so far once every slot has finished this many runs. Before that, the pace
# is mostly the workers' start.
_RUNS_TO_SET_THE_PACE = 2


@dataclass
class Session:
    """One driver's hold on a campaign. `opening.opened` makes one, and ends it."""

    campaign: Campaign
    store: Store
    pool: Pool
    """The workers, on which both simulator runs and stages are computed."""
    progress: Progress
    stop: Stop
    """Raises an exception, when checked, if the driver has been told to stop or is out of time."""

    def __post_init__(self) -> None:
        self.stages = stored_stages(self.store.layout, self.pool)
        earlier_runs = self.store.attributes.get("measured", {}).get("earlier_runs", 0)
        self.campaign = campaign = replace(self.campaign, earlier_runs=earlier_runs)
        self.runner = Runner(
            campaign.simulator, self.store, self.pool, campaign.run_seconds, campaign.seed, campaign.digest
        )

    @property
    def ledger(self) -> Ledger:
        """The store's list of runs, planned and finished."""
        return self.store.ledger

    @contextmanager
    def stage(self, name: str) -> Iterator[StageProgress]:
        """Mark one step of a flow, which shows in the progress display and as one task in Prefect."""
        self.stop.check()
        with self.progress.stage(name) as stage:
            self._stage = stage
            yield stage

    def confirm_scatter(self, rows: Array) -> None:
        """Make the close runs that show whether the simulator scatters, as a stage of their own."""
        with self.stage("look for scatter"):
            self.simulate(rows)

    def simulate(self, rows: Array, coordinates: Callable[[int], Array | None] | None = None) -> None:
        """Run those of the ledger's rows that are pending, and show their progress in the current stage.

        `coordinates` gives for a row the coordinates that the simulator is asked for. By default they are those of
        all the experiments with the run's text controls.
        """
        stage = self._stage
        stage.total = len(rows)
        began = time.monotonic()
        pending_at_start = int(np.sum(self.ledger[STATUS][rows] == "pending"))
        levels = self.campaign.simulator.levels(self.ledger)
        dearest = max((level.cost for level in levels if level.has_run(self.ledger)[rows].any()), default=1)

        def show_progress(done: int, failed: int) -> None:
            stage.done = done + failed
            stage.note = f"{failed} failed" if failed else ""
            left = len(rows) - stage.done
            finished_here = pending_at_start - left
            if finished_here > _RUNS_TO_SET_THE_PACE * self.pool.slots:
                stage.seconds_left = (time.monotonic() - began) / finished_here * left
                return
            typical_seconds = self.runner.typical()
            if typical_seconds:
                stage.seconds_left = dearest * typical_seconds * math.ceil(left / self.pool.slots)

        self.runner.complete(rows, coordinates or self.measured_coordinates, show_progress)

    def measured_coordinates(self, row: int) -> Array | None:
        """Return the coordinates of all the experiments with the text controls of the run in that row."""
        return self.campaign.data.grids[self.campaign.case_of_run(self.ledger.inputs(row))]

    def find_or_make_run(self, rows: Array, waiting: Array) -> int:
        """Return the ledger's row of one finished run, running the simulator once if need be.

        `calibrant check` shows that run to the user. `rows` are the runs that serve the campaign, where −1 stands for
        one that is not planned, and `waiting` are those of them that are yet to be made. A finished run that the
        campaign made itself is best, since it shows that the simulator works. Next comes the first waiting one, made
        now; and last one that was imported from a table of runs made elsewhere.
        """
        ledger = self.ledger
        rows = rows[rows >= 0]
        done = rows[ledger[STATUS][rows] == "done"]
        made_here = done[ledger[PURPOSE][done] != TABLE]
        if len(made_here):
            return int(min(made_here))

        if len(waiting):
            self.simulate(waiting[:1])
            if ledger[STATUS][waiting[0]] != "done":
                raise self.runner.broken_error([waiting[0]])
            return int(waiting[0])

        if len(done):
            return int(min(done))
        key = ["method", "budget"] if self.campaign.simulator.exists else ["simulator", "table"]
        message = "no run fits this campaign's fixed values and controls, and none can be made."
        raise self.campaign.error(key, message)

    def identify_errors(self) -> Campaign:
        """Return the campaign as the likelihood needs it: with its errors identified, if it has a [reference].

        That takes a simulator run for each of the reference's experiments, unless it is stored. Most campaigns have no
        reference, and come back as they are.
        """
        if self.campaign.reference and not self.campaign.data.identified:
            with self.stage("identify the error"):
                self.campaign = with_identified_errors(self.campaign, self.ledger, self.simulate, self.stages)
        return self.campaign

    def sampling(self, target: Target, settings: Settings) -> Job:
        """Return a job for the sampler whose checkpoints go to the store, and whose notes to the current stage."""

        def show_note(note: str) -> None:
            self.stop.check()
            self._stage.note = note

        return Job(target, settings, self.campaign.seed, self.stages, show_note)

    def publish(self, calibration: Calibration, target: Target | None = None, judge_fit: bool = False) -> None:
        """Add what every method ends with to a method's own conclusion, and write it all to the store.

        Through a `target` that has residuals, the least-squares estimate is found too. `judge_fit` asks for the check
        of the residuals, if the method has not made it already.
        """
        with self.stage("publish"):
            publish(self.campaign, self.store, self.stages, calibration, target, judge_fit)

    def posterior(self) -> dict[str, Array]:
        """Read the stored posterior: each quantity's draws, as (chain, draw)."""
        stored = Result(self.store.layout).posterior
        return {str(name): draws.to_numpy() for name, draws in stored.items()}

    def draws(self) -> Array:
        """Read some of the stored posterior's draws, as rows of values."""
        rng = generator(self.campaign.seed, "new specimen")
        return spread_draws(self.campaign.prior.specimens.from_posterior(self.posterior(), rng), STARTING_DRAWS)

    def require_runs_to_fit(self, profile: Profile | None) -> None:
        """Raise `InputError` if a run is known to take longer than the cluster's jobs may last."""
        if profile is None:
            return
        duration = self.runner.longest()
        if duration and duration >= profile.walltime:
            raise profile.source.error(
                ["walltime"],
                f"a run takes up to {format_duration(duration)}, so it could not end in "
                f"{format_duration(profile.walltime)}. Raise it.",
            )
