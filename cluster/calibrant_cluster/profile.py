"""A cluster profile: the user's TOML file about jobs, completed from the site's dask-jobqueue configuration.

The *site* is the computing centre, whose dask-jobqueue *settings* fill in what the profile leaves out.
"""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, PositiveInt

from calibrant.config.duration import Duration, parse_duration
from calibrant.config.section import Section
from calibrant.config.source import Source
from calibrant_cluster.site_settings import list_or_site_setting, site_setting

_MIN_DRIVER_WALLTIME = 60.0
"""A driver's job gets at least these seconds, since it must start up and hand over within them."""

_GPUS_IN_DIRECTIVE = re.compile(
    r"(--gres[=\s]\S*?gpu:|--gpus-per-node[=\s]|\bn?gpus=)([\w.-]+:)?(?P<count>\d+)(?![\w.])"
)
"""Matches a request for so many GPUs on each node, such as `--gres=gpu:a100:4` or `ngpus=4`."""


def _check_word(value: str) -> str:
    """Return a value that can stand unquoted in a job script's directive, and refuse any other."""
    if not re.fullmatch(r"\w[\w.@:,+/=-]*", value):
        raise ValueError(f"{value!r} may hold only letters, digits and . @ : , + / = - _")
    return value


def _parse_directive(value: str) -> str:
    """Return a raw directive without a leading #SBATCH or #PBS. Refuse one that sets the job's name or walltime."""
    if "\n" in value or "\r" in value:
        raise ValueError("a directive is one line. Make each its own entry of the list")
    if re.search(r"(^|\s)(--time[= ]|-t ?\d|--job-name|-J)|walltime=", value):
        raise ValueError(f"Calibrant must know each job's name and walltime, so {value!r} is not allowed here")
    return re.sub(r"^#(SBATCH|PBS)\s*", "", value)


def _check_memory_size(value: str) -> str:
    """Return a value that is a number with a unit of memory, and refuse any other."""
    if not re.fullmatch(r"\d+\.?\d*\s*[kmgt]i?b?", value.lower()):
        raise ValueError(f'{value!r} is not an amount of memory. Write it like "4GB"')
    return value


def _parse_walltime(value: Any) -> float:
    """Return the seconds of a walltime such as "30min", "00:30:00", or "30:00" for minutes and seconds."""
    if isinstance(value, int | float):
        raise ValueError(f'{value} could be seconds or minutes. Write it like "00:30:00" or "30min"')
    if isinstance(value, str) and re.fullmatch(r"\d+:\d\d", value):
        minutes, seconds = value.split(":")
        return parse_duration(f"{minutes}min {seconds}s")
    return parse_duration(value)


Word = Annotated[str, AfterValidator(_check_word)]
Directive = Annotated[str, AfterValidator(_parse_directive)]
MemorySize = Annotated[str, AfterValidator(_check_memory_size)]
Walltime = Annotated[float, BeforeValidator(_parse_walltime)]


class JobKeys(Section):
    """The keys that a profile gives for the workers' jobs, and may give again under `[driver]` for the driver."""

    queue: Word | None = None
    memory: MemorySize | None = None
    walltime: Walltime | None = None
    directives: list[Directive] | None = None
    """Raw directives to add to the job's script."""
    resource_spec: Word | None = None
    """What to ask PBS for, in place of `select=1:ncpus=…:mem=…`."""
    host: Word | None = None
    """The name or address at which the driver listens."""
    interface: Word | None = None
    """The network interface on which to listen."""


class ProfileKeys(JobKeys):
    """All the keys of a profile, as its file gives them. `docs/clusters.md` describes them for users."""

    scheduler: Literal["slurm", "pbs"]
    account: Word | None = None
    cores: PositiveInt | None = None
    """The cores of each of a job's nodes."""
    gpus: PositiveInt | None = None
    """The GPUs of each of a job's nodes."""
    jobs: PositiveInt = 1
    """At most this many jobs run workers at once."""
    cores_per_run: PositiveInt | None = None
    """All the cores of one simulator run: its MPI ranks times the threads of each."""
    ranks_per_run: PositiveInt | None = None
    nodes_per_run: PositiveInt = 1
    """The nodes over which a run's ranks are spread evenly. A job takes just so many."""
    gpus_per_run: PositiveInt | None = None
    prologue: list[str] | None = None
    """Shell lines that a job runs before it starts Python."""
    skip_directives: list[str] | None = None
    """A generated directive is left out if it holds one of these words."""
    python: str | None = None
    idle: Duration = 120.0
    """The seconds without work after which a job is released."""
    job_folder: str | None = None
    """A folder for keys, scripts and logs, where workers cannot see the store."""
    driver: JobKeys = Field(default_factory=JobKeys)


@dataclass(frozen=True)
class Profile:
    """A profile that has been checked, with the values that may come from the site's settings."""

    source: Source
    """The file's path and text, for errors that name a line."""
    keys: ProfileKeys
    cores: int
    """The cores of each node of a job that runs workers."""
    walltime: float
    """The time limit of each such job, in seconds."""

    @classmethod
    def read(cls, path: Path) -> "Profile":
        return cls.parse(Source.read(path.expanduser().absolute()))

    @classmethod
    def parse(cls, source: Source) -> "Profile":
        """Return the profile that a file's text gives. Raise an error that names the key of any mistake."""
        keys = source.parse(ProfileKeys)
        for key in ("cores", "memory"):
            if not getattr(keys, key) and not site_setting(keys.scheduler, key):
                raise source.error([key], "neither this profile nor the site's dask-jobqueue settings give it. Add it.")

        ambiguous = "give either `host` or `interface`, not both."
        if keys.host and keys.interface:
            raise source.error(["host"], ambiguous)
        if keys.driver.host and keys.driver.interface:
            raise source.error(["driver", "host"], ambiguous)

        try:
            walltime = keys.walltime or _parse_walltime(site_setting(keys.scheduler, "walltime"))
        except ValueError:
            raise source.error(["walltime"], 'add it, like walltime = "00:30:00".') from None
        cores = keys.cores or int(site_setting(keys.scheduler, "cores"))
        profile = cls(source, keys, cores, walltime)
        profile._require_a_run_to_fit()
        return profile

    def _require_a_run_to_fit(self) -> None:
        """Raise an error that names the key, unless a run divides evenly among its ranks and nodes, and fits a job."""
        keys = self.keys
        if self.ranks_per_run % keys.nodes_per_run != 0:
            message = "must be a multiple of nodes_per_run: it counts all of a run's ranks, which are spread evenly."
            raise self.source.error(["ranks_per_run"], message)
        if self.cores_per_run % self.ranks_per_run != 0:
            message = f"must be a multiple of the run's {self.ranks_per_run} ranks: it counts all of a run's cores."
            raise self.source.error(["cores_per_run"], message)
        if self.cores < self.cores_per_run_and_node:
            message = f"a run needs {self.cores_per_run_and_node} cores of each node. Raise this, or `nodes_per_run`."
            raise self.source.error(["cores"], message)

        if keys.gpus and not keys.gpus_per_run:
            raise self.source.error(["gpus"], "add `gpus_per_run`, which says how many of them a run takes.")
        if keys.gpus and self.gpus_in_directives not in (None, keys.gpus):
            message = f"the directives ask for {self.gpus_in_directives} GPUs on each node. Make the two agree."
            raise self.source.error(["gpus"], message)
        if self.gpus < self.gpus_per_run_and_node:
            message = f"a run needs {self.gpus_per_run_and_node} GPUs of each node, but a job has only {self.gpus}."
            raise self.source.error(["gpus" if keys.gpus else "gpus_per_run"], f"{message} Ask for more.")

    @property
    def ranks_per_run(self) -> int:
        """How many MPI ranks a run has: by default one on each of its nodes."""
        return self.keys.ranks_per_run or self.keys.nodes_per_run

    @property
    def ranks_per_node(self) -> int:
        """How many of one run's ranks lie on each of its nodes."""
        return self.ranks_per_run // self.keys.nodes_per_run

    @property
    def cores_per_run(self) -> int:
        """How many cores a run takes: by default one for each MPI rank."""
        return self.keys.cores_per_run or self.ranks_per_run

    @property
    def cores_per_rank(self) -> int:
        return self.cores_per_run // self.ranks_per_run

    @property
    def cores_per_run_and_node(self) -> int:
        return self.cores_per_run // self.keys.nodes_per_run

    @property
    def gpus_per_run_and_node(self) -> int:
        """How many GPUs a run has on each of its nodes. A scheduler gives every node the same, so this rounds up."""
        return math.ceil((self.keys.gpus_per_run or 0) / self.keys.nodes_per_run)

    @property
    def directives(self) -> list[str]:
        """The raw directives of the workers' jobs: the profile's, or else the site's."""
        return list_or_site_setting(self.keys.directives, self.keys.scheduler, "job-extra-directives")

    @property
    def gpus_in_directives(self) -> int | None:
        """How many GPUs of each node the user's own directives or `resource_spec` ask for, if they do."""
        resources = self.keys.resource_spec or site_setting(self.keys.scheduler, "resource-spec") or ""
        request = _GPUS_IN_DIRECTIVE.search(" ".join([*self.directives, resources]))
        return int(request["count"]) if request else None

    @property
    def gpus(self) -> int:
        """How many GPUs of each node a job shares among its slots: by default as many as its cores can keep busy."""
        if not self.keys.gpus_per_run:
            return 0
        needed = self.cores // self.cores_per_run_and_node * self.gpus_per_run_and_node
        return self.keys.gpus or self.gpus_in_directives or needed

    @property
    def slots(self) -> int:
        """How many runs a job holds at once: as many as both its cores and its GPUs allow."""
        slots = self.cores // self.cores_per_run_and_node
        if self.keys.gpus_per_run:
            return min(slots, self.gpus // self.gpus_per_run_and_node)
        return slots

    @property
    def all_slots(self) -> int:
        """How many runs all the jobs together hold at once."""
        return self.keys.jobs * self.slots

    @property
    def worker_interface(self) -> str | None:
        """The workers' network interface, if one is named. The site's counts only if the profile gives no `host`."""
        if self.keys.interface:
            return self.keys.interface
        if self.keys.host:
            return None
        site_interface: str | None = site_setting(self.keys.scheduler, "interface")
        return site_interface

    @property
    def driver_walltime(self) -> float:
        """The time limit of a driver's job in seconds: by default that of the workers' jobs."""
        walltime = self.keys.driver.walltime or self.walltime
        return max(walltime, _MIN_DRIVER_WALLTIME)
