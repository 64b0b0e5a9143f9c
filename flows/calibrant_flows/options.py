"""How a campaign is to be run: where, and what becomes of its stored runs. None of this is in the campaign's file."""

import os
from dataclasses import dataclass, replace
from numbers import Integral
from pathlib import Path

from calibrant import spelling
from calibrant.config.source import Source
from calibrant.errors import InputError
from calibrant.store.files import read_json, write_json
from calibrant.store.layout import Layout
from calibrant_cluster.pool import local_cores_per_run
from calibrant_cluster.profile import Profile


@dataclass(frozen=True)
class Options:
    """The flags of `calibrant run`, checked."""

    workers: int | None = None
    """The number of local workers. With neither this nor a profile, there is one a core."""
    profile: Profile | None = None
    """The cluster to use in place of local workers."""
    retry_failed: bool = False
    keep_runs: bool = False
    """Whether to keep the stored runs although the simulator's files have changed."""
    fresh: bool = False
    """Whether to move the store aside and start a new one."""
    quiet: bool = False


def options_from(
    workers: int | None,
    cluster: str | os.PathLike[str] | None,
    retry_failed: bool = False,
    keep_runs: bool = False,
    fresh: bool = False,
    quiet: bool = False,
) -> Options:
    """Check that the flags go together, and read the profile of the `cluster`. Raises `InputError` otherwise."""
    workers_name, cluster_name = spelling.option("workers"), spelling.option("cluster")
    if workers is not None and cluster is not None:
        raise InputError(
            f"{workers_name} counts local workers, so it cannot go with {cluster_name}. Set `jobs` in the profile."
        )
    if workers is not None and not isinstance(workers, Integral):
        raise InputError(f"{workers_name} must be a whole number, not {workers!r}.")
    if workers is not None and workers < 1:
        raise InputError(f"{workers_name} must be 1 or more, not {workers}.")
    if cluster is not None and not isinstance(cluster, str | os.PathLike):
        raise InputError(f"{cluster_name} must be the path of a profile, not a {type(cluster).__name__}.")
    if keep_runs and fresh:
        raise InputError(f"{spelling.flag('keep_runs')} and {spelling.flag('fresh')} are opposite choices. Give one.")
    profile = None if cluster is None else Profile.read(Path(cluster))
    return Options(workers, profile, retry_failed, keep_runs, fresh, quiet)


def save_resources(layout: Layout, options: Options) -> None:
    """Write down in the store which cluster or how many local workers are used, for `resume` and for the report."""
    profile = options.profile
    resources: dict[str, object]
    if profile:
        resources = {
            "profile": str(profile.source.path),
            "text": profile.source.text,
            "cores_per_run": profile.cores_per_run,
        }
    else:
        resources = {"workers": options.workers, "cores_per_run": local_cores_per_run()}
    write_json(layout.place, resources)


def with_last_resources(layout: Layout, options: Options) -> Options:
    """Return the options with the cluster or the workers that the campaign last used, unless they name their own.

    The profile is read anew, so that edits count. If its file is gone, the stored copy of its text serves.
    """
    if not layout.exists:
        raise InputError(f"{layout.root}: this campaign has not begun. Start it with `calibrant run`.")
    if options.profile or options.workers:
        return options

    resources = read_json(layout.place) or {}
    if "profile" not in resources:
        return replace(options, workers=resources.get("workers"))
    path = Path(resources["profile"])
    profile = Profile.read(path) if path.exists() else Profile.parse(Source(path, resources["text"]))
    return replace(options, profile=profile)
