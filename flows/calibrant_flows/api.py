"""The Python interface. Each function takes a loaded campaign or the path to one."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from calibrant.campaign.campaign import Campaign
from calibrant.errors import InputError
from calibrant.loading import load
from calibrant.manual.asking import table_of_runs
from calibrant.report.result import Result
from calibrant.simulators.identity import differences
from calibrant.store.layout import Layout
from calibrant.store.store import Store
from calibrant.tables.frames import as_frame
from calibrant_flows.console.manual import show_owed, show_receipt
from calibrant_flows.driver import drive
from calibrant_flows.manual import ask_for_runs, tell_results
from calibrant_flows.opening import opened
from calibrant_flows.options import Options, options_from
from calibrant_flows.studies.prediction import predict_at
from calibrant_flows.studies.sensitivity import rank_parameters
from calibrant_flows.studies.validation import cross_validate

PathLike = str | os.PathLike[str]

_FEWEST_DRAWS = 10
"""With fewer, the ends of a 95% interval would mean nothing."""


def run(
    campaign: PathLike | Campaign,
    *,
    workers: int | None = None,
    cluster: PathLike | None = None,
    tracking: bool = True,
    retry_failed: bool = False,
    keep_runs: bool = False,
    fresh: bool = False,
    quiet: bool = False,
) -> Result:
    """Run a campaign, or carry it on, as `calibrant run` does.

    Raises `calibrant.InputError` or `calibrant.CampaignError` where the command would exit with 2 or 1, and
    `KeyboardInterrupt` if it is interrupted or cancelled.
    """
    loaded = _loaded(campaign)
    options = options_from(workers, cluster, retry_failed, keep_runs, fresh, quiet)
    drive(loaded, options, tracking)
    return Result(Layout(loaded.store_path))


def ask(
    campaign: PathLike | Campaign,
    *,
    folders: PathLike | None = None,
    form: PathLike | None = None,
    workers: int | None = None,
    cluster: PathLike | None = None,
    retry_failed: bool = False,
    keep_runs: bool = False,
    fresh: bool = False,
    quiet: bool = False,
) -> pd.DataFrame:
    """Return the runs to make by hand, as `calibrant ask` prints them: `run`, each input, and any `seed`.

    It first carries the campaign on as far as the runs that were told allow. An empty table means that it is complete.
    """
    loaded = _loaded(campaign)
    options = options_from(workers, cluster, retry_failed, keep_runs, fresh, quiet)
    runs = ask_for_runs(loaded, options, Path(folders) if folders else None, Path(form) if form else None)
    if not quiet:
        show_owed(loaded, runs)
    return table_of_runs(loaded, runs)


def tell(
    campaign: PathLike | Campaign,
    frame: PathLike | pd.DataFrame | Mapping[str, Any],
    *,
    keep_runs: bool = False,
    quiet: bool = False,
) -> None:
    """Store the results of runs that `ask` gave, as `calibrant tell` does.

    `frame` has the columns `run`, the coordinate and the outputs, and optionally `failed` and the inputs. It may also
    be the path of such a table, or of the runs' folders. If this raises `calibrant.InputError`, nothing was stored.
    """
    loaded = _loaded(campaign)
    receipt = tell_results(loaded, _table_or_path(frame, "frame"), Options(keep_runs=keep_runs, quiet=quiet))
    if not quiet:
        show_receipt(loaded, receipt)


def predict(
    campaign: PathLike | Campaign,
    at: PathLike | pd.DataFrame | Mapping[str, Any] | None = None,
    *,
    draws: int | None = None,
    workers: int | None = None,
    cluster: PathLike | None = None,
    quiet: bool = False,
) -> pd.DataFrame:
    """Predict every output at the controls and coordinates of a table, as `calibrant predict` does.

    Depending on the campaign's method, this may run the simulator.
    """
    loaded = _finished(campaign)
    if draws is not None and draws < _FEWEST_DRAWS:
        raise InputError(f"{draws} draws are too few for an interval. Ask for {_FEWEST_DRAWS} or more.")

    table = None if at is None else _table_or_path(at, "at")
    return predict_at(loaded, table, draws, workers, cluster, quiet)


def validate(
    campaign: PathLike | Campaign,
    truth: PathLike | None = None,
    *,
    workers: int | None = None,
    cluster: PathLike | None = None,
    quiet: bool = False,
) -> dict[str, Any]:
    """Leave out one experiment at a time and score its prediction, as `calibrant validate --json` does.

    Depending on the campaign's method, this may run the simulator. The scores are also written to the store.
    """
    loaded = _finished(campaign)
    with opened(loaded, options_from(workers, cluster, quiet=quiet)) as session:
        return cross_validate(session, None if truth is None else Path(truth))


def sensitivity(
    campaign: PathLike | Campaign,
    *,
    sets: int | None = None,
    workers: int | None = None,
    cluster: PathLike | None = None,
    quiet: bool = False,
) -> dict[str, Any]:
    """Rank the parameters by their influence, as `calibrant sensitivity --json` does.

    It first runs the simulator if the stored runs are too few, or if `sets` asks for so many choices of the parameters.
    """
    loaded = _loaded(campaign)
    with opened(loaded, options_from(workers, cluster, quiet=quiet)) as session:
        return rank_parameters(session, sets)


def _table_or_path(given: PathLike | pd.DataFrame | Mapping[str, Any], argument: str) -> Path | pd.DataFrame:
    """Return a path as it is, and anything else as a data frame. Raises `InputError` if it cannot be one."""
    if isinstance(given, str | os.PathLike):
        return Path(given)
    return as_frame(given, argument)


def _loaded(campaign: PathLike | Campaign) -> Campaign:
    return campaign if isinstance(campaign, Campaign) else load(campaign)


def _finished(campaign: PathLike | Campaign) -> Campaign:
    """Load a campaign, and raise `InputError` unless its store holds the posterior of the campaign as it now is."""
    loaded = _loaded(campaign)
    layout = Layout(loaded.store_path)
    attributes = Store(layout).attributes
    if "result" not in attributes:
        raise InputError(f"{layout.root} has no posterior yet. Finish the campaign with `calibrant resume`.")
    if attributes["result"]["digest"] == loaded.digest:
        return loaded

    # The coordinates are left out of the comparison, since only importing the simulator shows whether it takes any.
    changes = differences(attributes["simulator"], {**loaded.simulator.identity, "coordinates": {}})
    what = f"the simulator has changed ({'; '.join(changes)})" if changes else "the campaign has changed"
    raise InputError(f"{loaded.path}: {what} since its posterior was found. Undo that, or run it again.")
