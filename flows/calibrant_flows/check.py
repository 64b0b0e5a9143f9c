"""`calibrant check`: try everything once, before the campaign is trusted with an allocation."""

from dataclasses import dataclass, field

from calibrant.arrays import Array
from calibrant.checks.noisy_simulator import Noticed, between_runs
from calibrant.config.campaign import Campaign
from calibrant.errors import InputError
from calibrant.io.imports.ledger import read_table_of
from calibrant.io.tables.account import Account, collecting_accounts
from calibrant.learn.rounds import Sizes
from calibrant.simulators import jobs
from calibrant.simulators.call import RunPaths
from calibrant.simulators.external.program import Program
from calibrant.simulators.outputs import RunFailure
from calibrant.simulators.owed import RunsOwed
from calibrant.simulators.process import process_for
from calibrant.simulators.task import import_here
from calibrant.store.layout import Layout
from calibrant.store.ledger import KEY, REPEAT, STATUS, run_key
from calibrant.store.metadata import read_root_attributes
from calibrant_cluster.pool import local_cores_per_run, local_workers
from calibrant_cluster.profile import Profile
from calibrant_flows.cost import Allocation
from calibrant_flows.driver import require_no_driver_job
from calibrant_flows.methods.catalogue import flow_of
from calibrant_flows.opening import identify, log_notices, opened
from calibrant_flows.options import Options
from calibrant_flows.session import Session
from calibrant_flows.sizing import sized


@dataclass
class Findings:
    """What a check has learnt. Whatever it did not try stays None."""

    runs: int
    """How many simulator runs the campaign is expected to take."""
    sizes: Sizes | None
    """How many runs its first design and its rounds have, if it works in rounds."""
    runs_per_unit: int
    """How many runs one unit of its `batch` and `budget` takes."""
    allocation: Allocation
    cores_per_run: int
    seconds_per_run: float | None
    """As the trial run showed it, or else the campaign's `duration`."""
    longest_seconds: float | None = None
    """Of the stored runs."""
    table_runs: int = 0
    """How many runs the campaign's table of earlier runs holds."""
    table_failures: int = 0
    """How many of those have failed."""
    node: str | None = None
    """The cluster's node on which a job imported the simulator."""
    inputs: dict[str, float | str] | None = None
    outputs: dict[str, Array] | None = None
    """Of the one run that was tried, or found in the store."""
    repeat: list[Noticed] | None = None
    """How far a repeat of that run differed from it, in each measured output."""
    owes_a_run: bool = False
    """Whether the trial run or its repeat is to be made by hand, and has not been told."""
    accounts: list[Account] = field(default_factory=list)
    """How the table of runs and that run's result files were read."""


def check_campaign(campaign: Campaign, options: Options, run: bool, repeat: bool = False) -> Findings:
    """Size the campaign, read its table of runs, and import its simulator, in a job too if there is a cluster.

    With `run`, also make the campaign's first run. It is stored, so the campaign does not repeat it. With `repeat`,
    make that run a second time, to see whether the simulator scatters.

    The table of runs holds runs that were made elsewhere. With `run` or a cluster, the store is opened for writing.
    """
    if repeat and not (run and campaign.simulator.exists):
        raise InputError("--repeat makes a run again, so it needs a simulator and cannot go with --no-run. Remove it.")
    flow = flow_of(campaign)
    profile = options.profile
    layout = Layout(campaign.store_path)
    attributes = read_root_attributes(layout) if layout.exists and not options.fresh else {}
    findings = Findings(
        runs=flow.expected_runs(campaign),
        sizes=flow.round_sizes(sized(campaign, attributes, profile)) if flow.round_sizes else None,
        runs_per_unit=flow.runs_per_unit(campaign),
        allocation=_allocation(profile),
        cores_per_run=profile.cores_per_run if profile else 1,
        seconds_per_run=campaign.run_seconds,
    )
    with collecting_accounts() as findings.accounts:
        table_runs = read_table_of(campaign)
    for table_run in table_runs:
        findings.table_runs += 1
        if table_run.reason:
            findings.table_failures += 1

    if not run and not profile:
        identify(campaign)
        log_notices(campaign)
        return findings

    require_no_driver_job(layout)
    with opened(campaign, options) as session:
        if profile:
            with session.stage("try a job"):
                findings.node = _import_on_a_node(session)
        if run:
            try:
                _try_the_simulator(session, findings, repeat)
            except RunsOwed:
                findings.owes_a_run = True
            findings.seconds_per_run = session.runner.typical()
            findings.longest_seconds = session.runner.longest()
            session.require_runs_to_fit(profile)
    return findings


def _try_the_simulator(session: Session, findings: Findings, repeat: bool) -> None:
    """Make the campaign's first run, and with `repeat` make it again. Add what they show to the findings."""
    campaign = session.campaign
    with session.stage("try the simulator"):
        row = flow_of(campaign).first_run(session)
    findings.inputs = session.ledger.inputs(row)
    findings.outputs = next(session.ledger.outputs([row]))
    findings.accounts += _accounts_of_results(session, row)
    if repeat:
        with session.stage("repeat that run"):
            second = _repeated(session, row)
        findings.repeat = list(between_runs(campaign, findings.inputs, [findings.outputs, second], None))


def _repeated(session: Session, row: int) -> dict[str, Array]:
    """Make a row's run again, outside the budget and with another seed if any. Return its outputs."""
    campaign = session.campaign
    ledger = session.ledger
    is_of_first_experiment = campaign.method.samples_through_simulator
    coordinates = campaign.data.coordinates_for(0) if is_of_first_experiment else session.measured_coordinates(row)

    key = run_key(
        ledger.inputs(row), (REPEAT, coordinates, campaign.simulator.digest, campaign.simulator.is_stochastic)
    )
    rows = ledger.plan([ledger.inputs(row)], REPEAT, [key])
    session.simulate(rows, lambda _: coordinates)
    if ledger[STATUS][rows[0]] != "done":
        raise session.runner.broken_error(rows.tolist())
    return next(ledger.outputs(rows))


def _allocation(profile: Profile | None) -> Allocation:
    """Return the slots of a cluster, or else of this machine."""
    if profile is None:
        return Allocation(local_workers(), jobs=1, cores_per_job=local_workers() * local_cores_per_run())
    return Allocation(profile.slots, profile.keys.jobs, profile.cores * profile.keys.nodes_per_run)


def _accounts_of_results(session: Session, row: int) -> list[Account]:
    """Read the kept result files of a program's run again, to tell how they were read."""
    simulator = session.campaign.simulator
    if not isinstance(simulator, Program):
        return []
    paths = RunPaths.of(session.store.layout, session.ledger[KEY][row])
    (accounts,) = process_for(simulator).map(jobs.account_for_results, [paths])
    return [] if isinstance(accounts, RunFailure) else list(accounts)


def _import_on_a_node(session: Session) -> str:
    """Have one worker import the simulator, and return the name of its node."""
    batches = session.pool.map(import_here, session.campaign.simulator, [None])
    nodes = [node for batch in batches for _, node in batch]
    return str(nodes[0])
