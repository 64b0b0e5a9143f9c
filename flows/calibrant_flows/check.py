"""`calibrant check`: try everything once, before the campaign is trusted with an allocation."""

from dataclasses import dataclass

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.imports.ledger import read_table_of
from calibrant.simulators.task import import_here
from calibrant.store.layout import Layout
from calibrant_cluster.pool import local_workers
from calibrant_flows.driver import require_no_driver_job
from calibrant_flows.methods.catalogue import flow_of
from calibrant_flows.session import Options, identify, opened


@dataclass
class Findings:
    runs: int
    slots: int
    cores_per_run: int
    seconds: float | None
    """Of one run."""
    node: str | None = None
    table: tuple[int, int] | None = None
    """Its runs, and those of them that failed."""
    inputs: dict[str, float | str] | None = None
    outputs: dict[str, Array] | None = None


def check(campaign: Campaign, options: Options, run: bool) -> Findings:
    flow = flow_of(campaign)
    profile = options.profile
    slots = profile.slots * profile.keys.jobs if profile else local_workers()
    found = Findings(
        flow.expected_runs(campaign), slots, profile.cores_per_run if profile else 1, campaign.keys.simulator.duration
    )
    if table := read_table_of(campaign):
        found.table = len(table), sum(bool(one.reason) for one in table)
    if not run and not profile:
        identify(campaign)
        return found
    require_no_driver_job(Layout(campaign.store_path))
    with opened(campaign, options) as session:
        if profile:
            with session.stage("try a job"):
                answers = [
                    answer for batch in session.pool.map(import_here, campaign.simulator, [None]) for answer in batch
                ]
                found.node = answers[0][1]
        if run:
            with session.stage("try the simulator"):
                row = flow.first_run(session)
            found.inputs, found.outputs = session.ledger.inputs(row), next(session.ledger.outputs([row]))
            found.seconds = session.runner.typical()
            session.require_runs_to_fit(profile)
    return found
