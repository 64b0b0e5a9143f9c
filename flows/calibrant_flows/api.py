"""The Python interface."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calibrant.campaign.campaign import Campaign
from calibrant.campaign.load import load
from calibrant.errors import InputError
from calibrant.methods.points import Points
from calibrant.report.result import Result
from calibrant.simulators.identity import differences
from calibrant.store.layout import Layout
from calibrant.store.store import Store
from calibrant_cluster.profile import Profile
from calibrant_flows.driver import drive
from calibrant_flows.methods import METHODS
from calibrant_flows.session import Options

PathLike = str | os.PathLike[str]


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
    loaded = campaign if isinstance(campaign, Campaign) else load(campaign)
    drive(loaded, options_from(workers, cluster, retry_failed, keep_runs, fresh, quiet), tracking)
    return Result(Layout(loaded.store_path))


def predict(
    campaign: PathLike | Campaign,
    at: PathLike | pd.DataFrame | Mapping[str, Any] | None = None,
    *,
    draws: int | None = None,
    workers: int | None = None,
    cluster: PathLike | None = None,
    quiet: bool = False,
) -> pd.DataFrame:
    """Predict every output at the controls and coordinates of a table, as `calibrant predict` does."""
    loaded = campaign if isinstance(campaign, Campaign) else load(campaign)
    layout = Layout(loaded.store_path)
    posterior, attributes = Result(layout).posterior, Store(layout).attributes
    if attributes["result"]["digest"] != loaded.digest:
        changes = differences(attributes["simulator"], {**loaded.simulator.identity, "coordinates": {}})
        what = f"the simulator has changed ({'; '.join(changes)})" if changes else "the campaign has changed"
        raise InputError(f"{loaded.path}: {what} since its posterior was found. Undo that, or run it again.")
    if draws is not None and draws < 10:
        raise InputError(f"{draws} draws are too few for an interval. Ask for 10 or more.")
    table = Path(at) if isinstance(at, str | os.PathLike) else None if at is None else pd.DataFrame(at)
    points = Points.read(loaded, table)
    values = np.stack([posterior[name].to_numpy() for name in loaded.space.names], axis=-1)
    options = options_from(workers, cluster, quiet=quiet)
    return METHODS[loaded.keys.method.name].predict(loaded, points, values, draws, options)


def options_from(
    workers: int | None,
    cluster: PathLike | None,
    retry_failed: bool = False,
    keep_runs: bool = False,
    fresh: bool = False,
    quiet: bool = False,
) -> Options:
    if workers is not None and cluster is not None:
        raise InputError("--workers counts local workers, so it cannot go with --cluster. Set `jobs` in the profile.")
    if workers is not None and workers < 1:
        raise InputError(f"--workers must be 1 or more, not {workers}.")
    if keep_runs and fresh:
        raise InputError("--keep-runs and --fresh are opposite choices. Give one.")
    return Options(
        workers, None if cluster is None else Profile.read(Path(cluster)), retry_failed, keep_runs, fresh, quiet
    )
