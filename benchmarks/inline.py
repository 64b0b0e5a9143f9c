"""The product's own flows with their tasks run in this process, for studies of many seeds."""

from contextlib import contextmanager

from threadpoolctl import threadpool_limits

import calibrant
from calibrant.executor import Inline
from calibrant.simulators.identity import adopt
from calibrant.simulators.process import close_processes
from calibrant.store.layout import Layout
from calibrant.store.store import Store
from calibrant_flows.methods import METHODS
from calibrant_flows.progress import Progress
from calibrant_flows.session import Session
from calibrant_flows.stopping import Stop


class InlinePool(Inline):
    slots = 1


@contextmanager
def session_for(path, pool=None):
    campaign = calibrant.load(path)
    layout = Layout(campaign.store_path)
    with threadpool_limits(1), Store.driving(layout) as store:
        adopt(store, campaign.identity(takes_coordinate=False), keep_runs=False)
        try:
            yield Session(campaign, store, pool or InlinePool(), Progress(layout, quiet=True), Stop(layout))
        finally:
            close_processes()


def run_inline(path, pool=None):
    with session_for(path, pool) as session:
        METHODS[session.campaign.keys.method.name].flow(session)
    return calibrant.open(path)
