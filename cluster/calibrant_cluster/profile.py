"""A cluster profile: the user's TOML file about jobs, completed from the site's dask-jobqueue configuration.

The *site* is the computing centre, whose dask-jobqueue *settings* fill in what the profile leaves out.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, PositiveInt

from calibrant.campaign.keys.duration import Duration, parse_duration
from calibrant.campaign.keys.section import Section
from calibrant.campaign.keys.source import Source

_MIN_DRIVER_WALLTIME = 60.0
"""A driver's job gets at least these seconds, since it must start up and hand over within them."""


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
    """The cores of each job, which takes one node."""
    jobs: PositiveInt = 1
    """At most this many jobs run workers at once."""
    cores_per_run: PositiveInt | None = None
    """All the cores of one simulator run: its MPI ranks times the threads of each."""
    ranks_per_run: PositiveInt = 1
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
    """The cores of each job that runs workers."""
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

        if profile.cores_per_run % keys.ranks_per_run != 0:
            message = "must be a multiple of ranks_per_run: it counts all of a run's cores."
            raise source.error(["cores_per_run"], message)
        if profile.slots == 0:
            raise source.error(["cores"], f"a run needs {profile.cores_per_run} cores of one job. Raise this.")
        return profile

    @property
    def cores_per_run(self) -> int:
        """How many cores a run takes: by default one for each MPI rank."""
        return self.keys.cores_per_run or self.keys.ranks_per_run

    @property
    def cores_per_rank(self) -> int:
        return self.cores_per_run // self.keys.ranks_per_run

    @property
    def slots(self) -> int:
        """How many runs a job holds at once."""
        return self.cores // self.cores_per_run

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


def site_setting(scheduler: str, key: str) -> Any:
    """Return a setting for that scheduler from the site's dask-jobqueue configuration or its defaults, or None."""
    import dask.config
    import dask_jobqueue  # noqa: F401 - importing it loads its defaults

    return dask.config.get(f"jobqueue.{scheduler}.{key}", None)
