"""The Python interface."""

import os
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

from calibrant.campaign.campaign import Campaign
from calibrant.errors import InputError
from calibrant.loading import load
from calibrant.report.result import Result
from calibrant.samplers.posterior import spread_draws
from calibrant.simulators.identity import differences
from calibrant.simulators.process import close_processes
from calibrant.store.layout import Layout
from calibrant.store.store import Store
from calibrant.studies.prediction.discrepancy import at_points
from calibrant.studies.prediction.points import Points
from calibrant_cluster.profile import Profile
from calibrant_flows.driver import drive
from calibrant_flows.methods.catalogue import flow_of
from calibrant_flows.session import Options, opened
from calibrant_flows.studies import sensitivity as screening
from calibrant_flows.studies import validation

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
    loaded = _loaded(campaign)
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
    loaded = _finished(campaign)
    if draws is not None and draws < 10:
        raise InputError(f"{draws} draws are too few for an interval. Ask for 10 or more.")
    table = Path(at) if isinstance(at, str | os.PathLike) else None if at is None else pd.DataFrame(at)
    flow = flow_of(loaded)
    if flow.predict_parameters:
        parameters = flow.predict_parameters(loaded, table)
        if parameters is not None:
            return parameters
    result = Result(Layout(loaded.store_path))
    points, options = Points.read(loaded, table), options_from(workers, cluster, quiet=quiet)
    posterior, stored = result.posterior, {}
    if any(output.discrepancy for output in loaded.outputs):
        group = result.group("discrepancy")
        posterior = posterior.sel(chain=group["chain"], draw=group["draw"])
        stored = {output.name: group[output.name].to_numpy() for output in loaded.outputs if output.discrepancy}
    count = draws or flow.draws_wanted(loaded)
    values = spread_draws(flow.simulator_values(loaded, {str(k): v.to_numpy() for k, v in posterior.items()}), count)
    points = replace(points, settings=[replace(one, values=values) for one in points.settings])
    with threadpool_limits(1), ExitStack() as stack:
        stack.callback(close_processes)
        points = at_points(loaded, points, values, {name: spread_draws(own, count) for name, own in stored.items()})
        session = cache(lambda: stack.enter_context(opened(loaded, options)))
        return points.answer(loaded.outputs, flow.drawer(loaded, points, session))


def validate(
    campaign: PathLike | Campaign,
    truth: PathLike | None = None,
    *,
    workers: int | None = None,
    cluster: PathLike | None = None,
    quiet: bool = False,
) -> dict[str, Any]:
    """Leave out one experiment at a time and score its prediction, as `calibrant validate --json` does."""
    with opened(_finished(campaign), options_from(workers, cluster, quiet=quiet)) as session:
        return validation.validate(session, None if truth is None else Path(truth))


def sensitivity(
    campaign: PathLike | Campaign,
    *,
    sets: int | None = None,
    workers: int | None = None,
    cluster: PathLike | None = None,
    quiet: bool = False,
) -> dict[str, Any]:
    """Rank the parameters by their influence, as `calibrant sensitivity --json` does."""
    loaded = _loaded(campaign)
    with opened(loaded, options_from(workers, cluster, quiet=quiet)) as session:
        return screening.sensitivity(session, sets)


def _loaded(campaign: PathLike | Campaign) -> Campaign:
    return campaign if isinstance(campaign, Campaign) else load(campaign)


def _finished(campaign: PathLike | Campaign) -> Campaign:
    loaded = _loaded(campaign)
    attributes = Store(layout := Layout(loaded.store_path)).attributes
    if "result" not in attributes:
        raise InputError(f"{layout.root} has no posterior yet. Finish the campaign with `calibrant resume`.")
    if attributes["result"]["digest"] != loaded.digest:
        changes = differences(attributes["simulator"], {**loaded.simulator.identity, "coordinates": {}})
        what = f"the simulator has changed ({'; '.join(changes)})" if changes else "the campaign has changed"
        raise InputError(f"{loaded.path}: {what} since its posterior was found. Undo that, or run it again.")
    return loaded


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
