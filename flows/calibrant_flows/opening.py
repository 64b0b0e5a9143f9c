"""Opening a session: check the simulator, lock the store, bring its runs in line, and set up the pool of workers.

The *ledger* is the store's list of all runs, while the campaign's *table* holds runs that were made elsewhere.
"""

import errno
import itertools
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
from threadpoolctl import threadpool_limits

from calibrant import spelling
from calibrant.checks.earlier import doubtful_priors
from calibrant.config.campaign import Campaign
from calibrant.errors import CampaignError, DamagedError, InputError, explaining_numerical_failures
from calibrant.hashing import digest
from calibrant.io.imports.ledger import read_table_of, record_table
from calibrant.io.imports.run import Run
from calibrant.report.migrated import replace_old_hashes
from calibrant.report.result import Result
from calibrant.simulators.external.program import Program
from calibrant.simulators.external.rereading import reread
from calibrant.simulators.identity import (
    adopt_table,
    record_simulator,
    record_units,
    require_same_last_run,
    require_same_simulator,
)
from calibrant.simulators.opened import changed_files
from calibrant.simulators.process import close_processes
from calibrant.simulators.signature import check_signature
from calibrant.store.layout import Layout
from calibrant.store.ledger import PURPOSE, STATUS, TABLE
from calibrant.store.lock import locked
from calibrant.store.records import Record
from calibrant.store.stages import Stages
from calibrant.store.store import Store
from calibrant_cluster.job_folder import cancel_fleet, recorded_fleets
from calibrant_cluster.pool import Pool, local_workers
from calibrant_flows.assumption import can_be_tried, require_assumption_to_hold
from calibrant_flows.earlier_level import find_level_of_earlier_runs, will_try_earlier_runs
from calibrant_flows.options import Options
from calibrant_flows.progress import Progress
from calibrant_flows.session import Session
from calibrant_flows.sizing import sized
from calibrant_flows.stopping import OutOfTime, Stop

log = logging.getLogger(__name__)


@contextmanager
def opened(campaign: Campaign, options: Options, stop: Stop | None = None) -> Iterator[Session]:
    """Hold a campaign's store and workers for the length of a `with` block.

    However the block ends, the workers are released and every run that has finished is put in the store.
    """
    layout = Layout(campaign.store_path)
    identity = identify(campaign)
    table_runs = read_table_of(campaign)
    log_notices(campaign)
    progress = Progress(layout, options.quiet)
    stop = stop or Stop(layout)

    # One BLAS thread here too: sums in another order would give other draws on a machine with more cores.
    with stop.catching_signals(), progress.showing(), threadpool_limits(1), _explaining_disk_errors(layout):
        numbers_used = 0
        if options.fresh and layout.root.exists():
            table_store = _store_used_as_table(campaign)
            if table_store and not can_be_tried(
                campaign
            ):  # Refuse now what would be refused once the store had been moved.
                require_same_simulator(table_store, identity)
            numbers_used = _runs_asked_for(campaign, layout)
            _set_aside(layout)

        with Store.driving(layout) as store:
            store.ledger.pass_over(numbers_used)
            prepare(store, campaign, identity, table_runs, options)
            del table_runs  # They may be large, and the store has them.
            pool = Pool(layout, options.profile or options.workers or local_workers(), stop.check)
            session = Session(sized(campaign, store.attributes, options.profile), store, pool, progress, stop)
            progress.jobs = pool.describe_jobs
            progress.slot_seconds = pool.slot_seconds
            try:
                session.require_runs_to_fit(options.profile)
                if can_be_tried(campaign):
                    require_assumption_to_hold(session, options.keep_runs)
                find_level_of_earlier_runs(session)
                with explaining_numerical_failures():
                    yield session
            finally:
                _close(session, ended_by=sys.exception())


def log_notices(campaign: Campaign) -> None:
    """Warn of whatever the user might not expect of how the measurements and any draws were read."""
    for notice in campaign.notices:
        log.warning("%s", notice)
    for warning in doubtful_priors(campaign):
        log.warning("%s", warning.message)
    for store in [earlier.store for earlier in campaign.earlier] + [samples.store for samples in campaign.samples]:
        if store and Result(Layout(store)).summary().get("outdated"):
            log.warning("The earlier campaign has changed since it filled %s. Run it again, then this one.", store)


def identify(campaign: Campaign) -> dict[str, object]:
    """Import the simulator in a process of its own, check its arguments, and return what identifies it.

    That identity is the hashes of its files, and of the coordinates if the simulator takes them as an argument.
    """
    if campaign.cheap_model:
        check_signature(campaign.cheap_model, campaign.parameter_and_control_names)
    takes_coordinate = False
    if campaign.simulator.exists:
        takes_coordinate = check_signature(campaign.simulator, campaign.input_names, campaign.columns)
    if takes_coordinate and campaign.loop:
        raise InputError(
            f"{campaign.loop} The simulator would be given its values sorted, and so would not know the way there "
            f"from the way back. Give `{spelling.keyword('path', True)}` {spelling.under('observations')} if it is a "
            f"loop, or `{spelling.keyword('path', False)}` if the order means nothing; or use a coordinate that only "
            "rises, such as time."
        )
    return campaign.identity(takes_coordinate)


def prepare(
    store: Store, campaign: Campaign, identity: dict[str, object], table_runs: list[Run], options: Options
) -> None:
    """Bring the store's runs in line with the campaign as it now stands.

    Runs of a simulator with another `identity` are refused, unless the options say to keep them, or some are
    about to be repeated. A program's result files are read again if the way to read them has changed.
    Last, the runs from the campaign's table are added.
    """
    keeps_runs = options.keep_runs or will_try_earlier_runs(campaign, store.ledger)
    if not keeps_runs:
        require_same_last_run(store, campaign.simulator)
    replace_old_hashes(store, campaign)
    simulator = campaign.simulator
    edited = changed_files(simulator.folder, store.layout.opened_files)
    record_simulator(store, identity, keeps_runs, list(edited))
    for record in edited.values():
        record.unlink()
    is_read_anew = isinstance(simulator, Program) and simulator.converts_all_results
    record_units(store, campaign.units_of_runs, options.keep_runs or is_read_anew)
    table_store = _store_used_as_table(campaign)
    if table_store:
        adopt_table(store, table_store, identity, options.keep_runs or can_be_tried(campaign))
    if isinstance(campaign.simulator, Program):
        reread(store, campaign.simulator, options.keep_runs)
    if options.retry_failed:
        _reopen_failures(store, campaign)
    record_table(store.ledger, table_runs, campaign.simulator.is_stochastic)
    _note_new_measurements(store, campaign)


def _note_new_measurements(store: Store, campaign: Campaign) -> None:
    """Record how many runs there were when the measurements, or the level that is held against them, last changed."""
    controls = [experiment.controls for experiment in campaign.data.experiments]
    values = [measured.values for _, measured in campaign.data.observed]
    measurements = digest(controls, values, *campaign.level.values)
    recorded = store.attributes.get("measured", {})
    if recorded.get("digest") != measurements:
        store.annotate(measured={"digest": measurements, "earlier_runs": len(store.ledger) if recorded else 0})


def _reopen_failures(store: Store, campaign: Campaign) -> None:
    """Make the failed runs pending again, but for those from a table, which cannot be run."""
    ledger = store.ledger
    ledger.reopen(np.flatnonzero((ledger[STATUS] == "failed") & (ledger[PURPOSE] != TABLE)))

    def met_a_failure(record: Record) -> bool:
        return bool(record.get("counts", {}).get("failures"))

    if campaign.method.samples_through_simulator:  # Its failures lie in the sampler's checkpoints, not the ledger.
        Stages(store.layout.stages).forget(met_a_failure)


def _close(session: Session, ended_by: BaseException | None) -> None:
    """Release the workers, and take the runs that they have saved into the store."""
    is_handing_over = isinstance(ended_by, OutOfTime)
    is_interrupted = isinstance(ended_by, KeyboardInterrupt)
    try:
        close_processes()
        session.pool.close(is_handing_over, is_interrupted)
        session.store.collect_inbox()
    finally:
        session.progress.end()  # Last, so that whoever sees the campaign ended finds its jobs gone.


def _store_used_as_table(campaign: Campaign) -> Store | None:
    """Open the other campaign's store that serves as this one's table of runs, if there is one."""
    if campaign.table and campaign.table.is_store:
        return Store(Layout.of(campaign.table.inputs))
    return None


def _runs_asked_for(campaign: Campaign, layout: Layout) -> int:
    """Return how many numbers a manual campaign's runs have had. Results under those may still be told by mistake."""
    if not campaign.simulator.is_manual:
        return 0
    with suppress(DamagedError, InputError):
        return len(Store(layout).ledger)
    return 0


def _set_aside(layout: Layout) -> None:
    """Cancel a store's jobs and rename it to the first free name of the form `campaign.old-1.zarr`."""
    names = (layout.root.with_name(f"{layout.root.stem}.old-{number}.zarr") for number in itertools.count(1))
    target = next(name for name in names if not name.exists())
    with locked(layout):
        for job_folder, queue in recorded_fleets(layout):
            cancel_fleet(layout, job_folder, queue)
        layout.root.rename(target)
    # The lock's heartbeat has moved with the store, and would make it look in use.
    (Layout(target).work / "driver.json").unlink(missing_ok=True)
    log.info("Moved the old store to %s.", target)


@contextmanager
def _explaining_disk_errors(layout: Layout) -> Iterator[None]:
    """Turn the errors of a full or unwritable disk into a `CampaignError` that gives the mend."""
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
