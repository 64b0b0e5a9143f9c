"""The flows of `ask` and `tell`, for a campaign whose runs the user makes by hand."""

from contextlib import suppress
from pathlib import Path

import pandas as pd

from calibrant.config.campaign import Campaign
from calibrant.errors import InputError
from calibrant.io.manual import asking
from calibrant.io.manual.asking import AskedRun
from calibrant.io.manual.telling import Receipt, store_results
from calibrant.io.manual.told_folders import require_inputs_unchanged
from calibrant.simulators.identity import require_same_since_asking
from calibrant.simulators.owed import RunsOwed
from calibrant.store.layout import Layout
from calibrant.store.store import Store
from calibrant_flows.driver import drive, require_no_driver_job
from calibrant_flows.opening import opened
from calibrant_flows.options import Options


def ask_for_runs(campaign: Campaign, options: Options, folders: Path | None, form: Path | None) -> list[AskedRun]:
    """Carry the campaign on as far as the runs that were told allow, and return those that it is then owed.

    Each of them gets a ready folder in `folders`, and rows in the blank `form`, if those are given.
    """
    program = asking.manual_program(campaign)
    if folders:
        asking.require_templates(campaign)
    if form:
        asking.require_csv_name(form)

    with suppress(RunsOwed):
        drive(campaign, options, tracking=False)
    runs = asking.owed_runs(campaign, Store(Layout(campaign.store_path)).ledger)

    if folders:
        mend = (
            "The folder is of an earlier start, or was edited. Move it away, or choose another place for the folders."
        )
        for run in asking.write_folders(program, runs, folders):
            require_inputs_unchanged(program, run, folders / str(run.row), mend)
    if form and runs:
        asking.write_form(campaign, runs, form)
    return runs


def tell_results(campaign: Campaign, results: Path | pd.DataFrame, options: Options, replace: bool) -> Receipt:
    """Store the results of some runs that were asked for, or raise `InputError` and store none.

    With `replace`, a result that differs from the one which was told before takes its place.
    """
    asking.manual_program(campaign)
    layout = Layout(campaign.store_path)
    if not layout.exists:
        raise InputError(f"{campaign.path}: no run has been asked for yet. Begin with `calibrant ask`.")
    require_no_driver_job(layout)
    if not options.keep_runs:
        require_same_since_asking(Store(layout), campaign.simulator.identity)
    with opened(campaign, options) as session:
        return store_results(campaign, session.store, results, replace)
