"""The product's own flows with their tasks run in this process, for studies of many seeds."""

from contextlib import contextmanager

from threadpoolctl import threadpool_limits

import calibrant
from calibrant.executor import Inline
from calibrant.io.imports.ledger import read_table_of
from calibrant.simulators.process import close_processes
from calibrant.store.layout import Layout
from calibrant.store.store import Store
from calibrant_flows.methods.catalogue import flow_of
from calibrant_flows.opening import prepare
from calibrant_flows.options import Options
from calibrant_flows.progress import Progress
from calibrant_flows.session import Session
from calibrant_flows.stopping import Stop


class InlinePool(Inline):
    slots = working_slots = 1


@contextmanager
def session_for(path, pool=None, **options):
    campaign = calibrant.load(path)
    layout = Layout(campaign.store_path)
    with threadpool_limits(1), Store.driving(layout) as store:
        try:
            prepare(
                store, campaign, campaign.identity(takes_coordinate=False), read_table_of(campaign), Options(**options)
            )
            yield Session(campaign, store, pool or InlinePool(), Progress(layout, quiet=True), Stop(layout))
        finally:
            close_processes()


def run_inline(path, pool=None, **options):
    with session_for(path, pool, **options) as session:
        flow_of(session.campaign).calibrate(session)
    return calibrant.open(path)
