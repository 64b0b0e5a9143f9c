"""Where things lie in and beside a store."""

import os
from dataclasses import dataclass
from pathlib import Path


def campaign_file(path: str | os.PathLike[str]) -> Path:
    """The campaign file meant by a path to it, to its folder or to its store."""
    given = Path(os.path.abspath(Path(path).expanduser()))  # noqa: PTH100 - a link's store lies beside the link
    if given.suffix == ".zarr":
        return given.with_suffix(".toml")
    return given / "campaign.toml" if given.is_dir() else given


@dataclass(frozen=True)
class Layout:
    """Zarr groups lie directly under `root`. Everything else is under `root/work`."""

    root: Path

    @classmethod
    def of(cls, path: str | os.PathLike[str]) -> "Layout":
        return cls(campaign_file(path).with_suffix(".zarr"))

    @property
    def exists(self) -> bool:
        return (self.root / "zarr.json").exists()

    @property
    def work(self) -> Path:
        return self.root / "work"

    @property
    def ledger(self) -> Path:
        return self.work / "ledger"

    @property
    def stages(self) -> Path:
        return self.work / "stages"

    @property
    def inbox(self) -> Path:
        return self.work / "inbox"

    @property
    def claims(self) -> Path:
        return self.work / "claims"

    @property
    def run_folders(self) -> Path:
        return self.work / "runs"

    @property
    def results(self) -> Path:
        return self.work / "results"

    @property
    def attempts(self) -> Path:
        return self.work / "attempts"

    @property
    def place(self) -> Path:
        """Says where the campaign last ran."""
        return self.work / "place.json"

    @property
    def logs(self) -> Path:
        return self.work / "logs"

    @property
    def jobs(self) -> Path:
        return self.work / "jobs"

    @property
    def cancel_request(self) -> Path:
        return self.work / "cancel"

    def is_copy_of(self, original: Path) -> bool:
        """A copy of a live store has no say over the original's driver and jobs."""
        return original.exists() and not original.samefile(self.root)

    def create(self) -> None:
        of_runs = self.inbox, self.claims, self.run_folders, self.results
        for folder in (self.ledger, self.stages, *of_runs, self.attempts, self.logs, self.jobs):
            folder.mkdir(parents=True, exist_ok=True)
