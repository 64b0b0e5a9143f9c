"""A cluster profile, completed from the site's dask-jobqueue configuration."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, PositiveInt

from calibrant.campaign.keys.source import Duration, Section, Source, parse_duration


def _word(value: str) -> str:
    if not re.fullmatch(r"\w[\w.@:,+/=-]*", value):
        raise ValueError(f"{value!r} may hold only letters, digits and . @ : , + / = - _")
    return value


def _directive(value: str) -> str:
    if "\n" in value or "\r" in value:
        raise ValueError("a directive is one line. Make each its own entry of the list")
    if re.search(r"(^|\s)(--time[= ]|-t ?\d|--job-name|-J)|walltime=", value):
        raise ValueError(f"Calibrant must know each job's name and walltime, so {value!r} is not allowed here")
    return re.sub(r"^#(SBATCH|PBS)\s*", "", value)


def _size(value: str) -> str:
    if not re.fullmatch(r"\d+\.?\d*\s*[kmgt]i?b?", value.lower()):
        raise ValueError(f'{value!r} is not an amount of memory. Write it like "4GB"')
    return value


def _walltime(value: Any) -> float:
    if isinstance(value, int | float):
        raise ValueError(f'{value} could be seconds or minutes. Write it like "00:30:00" or "30min"')
    is_minutes = isinstance(value, str) and re.fullmatch(r"\d+:\d\d", value)
    return parse_duration(value.replace(":", "min ") + "s" if is_minutes else value)


Word = Annotated[str, AfterValidator(_word)]
Size = Annotated[str, AfterValidator(_size)]
Walltime = Annotated[float, BeforeValidator(_walltime)]


class JobKeys(Section):
    queue: Word | None = None
    memory: Size | None = None
    walltime: Walltime | None = None
    directives: list[Annotated[str, AfterValidator(_directive)]] | None = None
    resource_spec: Word | None = None
    host: Word | None = None
    interface: Word | None = None


class ProfileKeys(JobKeys):
    scheduler: Literal["slurm", "pbs"]
    account: Word | None = None
    cores: PositiveInt | None = None
    jobs: PositiveInt = 1
    cores_per_run: PositiveInt | None = None
    ranks_per_run: PositiveInt = 1
    prologue: list[str] | None = None
    skip_directives: list[str] | None = None
    python: str | None = None
    idle: Duration = 120.0
    job_folder: str | None = None
    driver: JobKeys = Field(default_factory=JobKeys)


@dataclass(frozen=True)
class Profile:
    source: Source
    keys: ProfileKeys
    cores: int
    walltime: float

    @classmethod
    def read(cls, path: Path) -> "Profile":
        return cls.parse(Source.read(path.expanduser().absolute()))

    @classmethod
    def parse(cls, source: Source) -> "Profile":
        keys = source.parse(ProfileKeys)
        for key in ("cores", "memory"):
            if not (getattr(keys, key) or site_setting(keys.scheduler, key)):
                raise source.error([key], "neither this profile nor the site's dask-jobqueue settings give it. Add it.")
        for prefix, part in (([], keys), (["driver"], keys.driver)):
            if part.host and part.interface:
                raise source.error([*prefix, "host"], "give either `host` or `interface`, not both.")
        try:
            walltime = keys.walltime or _walltime(site_setting(keys.scheduler, "walltime"))
        except ValueError:
            raise source.error(["walltime"], 'add it, like walltime = "00:30:00".') from None
        profile = cls(source, keys, keys.cores or int(site_setting(keys.scheduler, "cores")), walltime)
        if profile.cores_per_run % keys.ranks_per_run:
            raise source.error(
                ["cores_per_run"], "must be a multiple of ranks_per_run: it counts all of a run's cores."
            )
        if profile.slots == 0:
            raise source.error(["cores"], f"a run needs {profile.cores_per_run} cores of one job. Raise this.")
        return profile

    @property
    def cores_per_run(self) -> int:
        return self.keys.cores_per_run or self.keys.ranks_per_run

    @property
    def slots(self) -> int:
        """How many runs a job holds at once."""
        return self.cores // self.cores_per_run

    @property
    def worker_interface(self) -> str | None:
        return self.keys.interface or (None if self.keys.host else site_setting(self.keys.scheduler, "interface"))

    @property
    def driver_walltime(self) -> float:
        return max(self.keys.driver.walltime or self.walltime, 60.0)


def site_setting(scheduler: str, key: str) -> Any:
    import dask.config
    import dask_jobqueue  # noqa: F401 - importing it loads its defaults

    return dask.config.get(f"jobqueue.{scheduler}.{key}", None)
