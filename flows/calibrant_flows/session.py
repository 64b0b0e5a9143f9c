"""What a flow works with: the campaign, its store and its workers, held open by one driver."""

import errno
import logging
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count

import numpy as np
from threadpoolctl import threadpool_limits

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.observations import case_of
from calibrant.durations import spoken
from calibrant.errors import CampaignError
from calibrant.imports.ledger import read_table_of, take_in
from calibrant.imports.run import Run
from calibrant.methods.shared.calibration import Calibration
from calibrant.methods.shared.finishing import finished
from calibrant.methods.shared.identified_errors import identified
from calibrant.methods.shared.publishing import publish
from calibrant.report.result import Result
from calibrant.samplers.job import Job, Settings
from calibrant.samplers.posterior import spread_draws
from calibrant.samplers.target import Target
from calibrant.simulators.external.program import Program
from calibrant.simulators.external.rereading import reread
from calibrant.simulators.identity import adopt, adopt_table, require_same_simulator
from calibrant.simulators.process import close_processes
from calibrant.simulators.runs import Runner
from calibrant.simulators.signature import examine
from calibrant.store.attempts import StageProgress
from calibrant.store.layout import Layout
from calibrant.store.ledger import PURPOSE, STATUS, TABLE, Ledger
from calibrant.store.lock import locked
from calibrant.store.stages import Stages
from calibrant.store.store import Store
from calibrant_cluster.job_folder import cancel_fleet, recorded_fleets
from calibrant_cluster.pool import Pool, local_workers
from calibrant_cluster.profile import Profile
from calibrant_flows.progress import Progress
from calibrant_flows.stopping import OutOfTime, Stop

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Options:
    workers: int | None = None
    profile: Profile | None = None
    retry_failed: bool = False
    keep_runs: bool = False
    fresh: bool = False
    quiet: bool = False


@dataclass
class Session:
    campaign: Campaign
    store: Store
    pool: Pool
    progress: Progress
    stop: Stop

    def __post_init__(self) -> None:
        self.stages = Stages(self.store.layout.stages, self.pool)
        self.runner = Runner(self.campaign.simulator, self.store, self.pool, self.campaign.keys.simulator.duration)

    @property
    def ledger(self) -> Ledger:
        return self.store.ledger

    @contextmanager
    def stage(self, name: str) -> Iterator[StageProgress]:
        """One step of a flow, and one task in Prefect."""
        self.stop.check()
        with self.progress.stage(name) as self._stage:
            yield self._stage

    def simulate(self, rows: Array, coordinates: Callable[[int], Array | None] | None = None) -> None:
        """Run the rows that are pending, by default on their case's coordinates."""
        stage, began = self._stage, time.monotonic()
        stage.total, waiting = len(rows), int(np.sum(self.ledger[STATUS][rows] == "pending"))

        def report(done: int, failed: int) -> None:
            stage.done, stage.note = done + failed, f"{failed} failed" if failed else ""
            left = len(rows) - stage.done
            if waiting - left > 2 * self.pool.slots:
                stage.seconds_left = (time.monotonic() - began) / (waiting - left) * left
            elif typical := self.runner.typical():
                stage.seconds_left = typical * -(-left // self.pool.slots)

        self.runner.complete(
            rows, coordinates or (lambda row: self.campaign.grids[case_of(self.ledger.inputs(row))]), report
        )

    def first_of(self, rows: Array, waiting: Array) -> int:
        """The row of a finished run among `rows`, the campaign's own if it can be; made now if there is none."""
        ledger, rows = self.ledger, rows[rows >= 0]
        done = rows[ledger[STATUS][rows] == "done"]
        if len(own := done[ledger[PURPOSE][done] != TABLE]) or (len(done) and not len(waiting)):
            return int(min(own if len(own) else done))
        if not len(waiting):
            key = ["method", "budget"] if self.campaign.simulator.exists else ["simulator", "table"]
            raise self.campaign.source.error(
                key, "no run fits this campaign's fixed values and controls, and none can be made."
            )
        self.simulate(waiting[:1])
        if ledger[STATUS][waiting[0]] != "done":
            raise self.runner.broken([waiting[0]])
        return int(waiting[0])

    def with_error_model(self) -> Campaign:
        """The campaign, with its error model identified if it has a reference."""
        if self.campaign.reference and not self.campaign.identified:
            with self.stage("identify the error"):
                self.campaign = identified(self.campaign, self.ledger, self.simulate, self.stages)
        return self.campaign

    def publish(self, calibration: Calibration, target: Target | None = None, judge_fit: bool = False) -> None:
        with self.stage("publish"):
            whole = finished(self.campaign, self.store, self.stages, calibration, target, judge_fit)
            publish(self.campaign, self.store, whole)

    def posterior(self) -> dict[str, Array]:
        """The stored one."""
        return {str(name): draws.to_numpy() for name, draws in Result(self.store.layout).posterior.items()}

    def draws(self, names: Sequence[str]) -> Array:
        """Some of its draws, as rows."""
        posterior = self.posterior()
        return spread_draws(np.stack([posterior[name] for name in names], axis=-1), 1500)

    def require_runs_to_fit(self, profile: Profile | None) -> None:
        if profile and (duration := self.runner.longest()) and duration >= profile.walltime:
            raise profile.source.error(
                ["walltime"],
                f"a run takes up to {spoken(duration)}, so it could not end in {spoken(profile.walltime)}. Raise it.",
            )

    def sampling(self, target: Target, settings: Settings) -> Job:
        def report(note: str) -> None:
            self.stop.check()
            self._stage.note = note

        return Job(target, settings, self.campaign.keys.seed, self.stages, report)


def identify(campaign: Campaign) -> dict[str, object]:
    """Import the simulator in a process of its own, and check its arguments."""
    names = [*campaign.keys.parameters, *campaign.keys.controls]
    if campaign.cheap_model:
        examine(campaign.cheap_model, names)
    takes_coordinate = campaign.simulator.exists and examine(campaign.simulator, names, campaign.columns)
    return campaign.identity(takes_coordinate)


def prepare(store: Store, campaign: Campaign, identity: dict[str, object], table: list[Run], options: Options) -> None:
    """Bring the store's runs in line with the campaign as it now stands."""
    adopt(store, identity, options.keep_runs)
    if source := _source_of_table(campaign):
        adopt_table(store, source, identity, options.keep_runs)
    if isinstance(campaign.simulator, Program):
        reread(store, campaign.simulator, options.keep_runs)
    if options.retry_failed:
        store.ledger.reopen(np.flatnonzero((store.ledger[STATUS] == "failed") & (store.ledger[PURPOSE] != TABLE)))
        if campaign.method.samples_through_simulator:
            Stages(store.layout.stages).forget(lambda record: bool(record.get("tally", {}).get("failures")))
    take_in(store.ledger, table)


@contextmanager
def opened(campaign: Campaign, options: Options, stop: Stop | None = None) -> Iterator[Session]:
    layout = Layout(campaign.store_path)
    identity, table = identify(campaign), read_table_of(campaign)
    progress, stop = Progress(layout, options.quiet), stop or Stop(layout)
    # One BLAS thread here too: sums in another order would give other draws on a machine with more cores.
    with stop.listening(), progress.showing(), threadpool_limits(1), _explaining_disk_errors(layout):
        if options.fresh and layout.root.exists():
            if source := _source_of_table(campaign):
                require_same_simulator(source, identity)
            _set_aside(layout)
        with Store.driving(layout) as store:
            prepare(store, campaign, identity, table, options)
            del table
            pool = Pool(layout, options.profile or options.workers or local_workers(), stop.check)
            session = Session(campaign, store, pool, progress, stop)
            progress.jobs = pool.describe
            try:
                session.require_runs_to_fit(options.profile)
                yield session
            finally:
                try:
                    close_processes()
                    pool.close(isinstance(sys.exception(), OutOfTime), isinstance(sys.exception(), KeyboardInterrupt))
                    store.collect()
                finally:
                    progress.end()  # Last, so that whoever sees the campaign ended finds its jobs gone.


def _source_of_table(campaign: Campaign) -> Store | None:
    return Store(Layout.of(campaign.table.inputs)) if campaign.table and campaign.table.is_store else None


def _set_aside(layout: Layout) -> None:
    names = (layout.root.with_name(f"{layout.root.stem}.old-{number}.zarr") for number in count(1))
    target = next(name for name in names if not name.exists())
    with locked(layout):
        for job_folder, queue in recorded_fleets(layout):
            cancel_fleet(layout, job_folder, queue)
        layout.root.rename(target)
    (Layout(target).work / "driver.json").unlink(missing_ok=True)
    log.info("Moved the old store to %s.", target)


@contextmanager
def _explaining_disk_errors(layout: Layout) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            mend = "Free some space, then `calibrant resume`"
        elif error.errno in (errno.EACCES, errno.EROFS, errno.EIO, errno.ESTALE):
            mend = "Make the folder writable, then `calibrant resume`"
        else:
            raise
        raise CampaignError(f"cannot write to {layout.root}: {error}. {mend}; nothing saved is lost.") from None
