"""The paths of the files and folders in a store, and of the campaign file beside it."""

import os
from dataclasses import dataclass
from pathlib import Path

INPUTS_SUFFIX = ".inputs"
"""The ending of the folder beside a store in which `calibrate` keeps its arguments."""


def campaign_file(path: str | os.PathLike[str]) -> Path:
    """Return the absolute path of the campaign file that is meant by a path to it, to its folder or to its store."""
    expanded = Path(path).expanduser()
    absolute = Path(os.path.abspath(expanded))  # noqa: PTH100 - links are not resolved: a link's store lies beside it
    if absolute.suffix == ".zarr":
        return absolute.with_suffix(".toml")
    if absolute.is_dir():
        return absolute / "campaign.toml"
    return absolute


@dataclass(frozen=True)
class Layout:
    """The paths within one store. Zarr groups lie directly under `root`, and everything else is under `root/work`."""

    root: Path
    """The store's folder, which is named like the campaign file but ends in `.zarr`."""

    @classmethod
    def of(cls, path: str | os.PathLike[str]) -> "Layout":
        """Return the layout of a campaign's store, given a path to the campaign file, its folder or the store."""
        return cls(campaign_file(path).with_suffix(".zarr"))

    @property
    def exists(self) -> bool:
        """Whether the store has been begun. Its folders alone do not count, and it outlives the loss of any file."""
        return (self.root / "zarr.json").exists() or self.root_copy.exists() or any(self.ledger.glob("*.npz"))

    @property
    def work(self) -> Path:
        return self.root / "work"

    @property
    def root_copy(self) -> Path:
        """The file with a second copy of the root's attributes."""
        return self.work / "root.json"

    @property
    def ledger(self) -> Path:
        """The folder with the inputs of each batch of runs, written before the batch starts."""
        return self.work / "ledger"

    @property
    def stages(self) -> Path:
        """The folder of stored computations, such as fits and the samplers' checkpoints."""
        return self.work / "stages"

    @property
    def inbox(self) -> Path:
        """The folder of finished runs that are not yet in Zarr."""
        return self.work / "inbox"

    @property
    def claims(self) -> Path:
        """The folder with a heartbeat file for each run under way, which keeps other workers from repeating it."""
        return self.work / "claims"

    @property
    def run_folders(self) -> Path:
        """The folder that holds the working folders of an external program's runs."""
        return self.work / "runs"

    @property
    def result_archives(self) -> Path:
        """The folder with an archive of the result files of each run of an external program."""
        return self.work / "results"

    @property
    def opened_files(self) -> Path:
        """The folder with a record of each file that a Python simulator has read without declaring it."""
        return self.work / "opened"

    @property
    def owed_runs(self) -> Path:
        """The file that says which runs a manual campaign has asked for."""
        return self.work / "owed.npz"

    @property
    def studies(self) -> Path:
        """The folder with the last predictions, answers and suggestions."""
        return self.work / "studies"

    @property
    def attempts(self) -> Path:
        """The folder with a record of each driver's progress."""
        return self.work / "attempts"

    @property
    def place(self) -> Path:
        """The file that says where the campaign last ran: on which cluster, or on how many local workers."""
        return self.work / "place.json"

    @property
    def logs(self) -> Path:
        return self.work / "logs"

    @property
    def jobs(self) -> Path:
        """The folder of job scripts, their keys, and the records of what was submitted."""
        return self.work / "jobs"

    @property
    def cancel_request(self) -> Path:
        """The file whose existence asks the driver to stop."""
        return self.work / "cancel"

    @property
    def lock(self) -> Path:
        """The file that the driver holds locked."""
        return self.work / "lock"

    @property
    def driver_heartbeat(self) -> Path:
        """The file in which the driver names itself, and shows that it is alive."""
        return self.work / "driver.json"

    @property
    def publishing(self) -> Path:
        """The folder in which new result groups are written, before they are moved into place."""
        return self.work / "publishing"

    def is_copy_of(self, original: Path) -> bool:
        """Return whether `original`, the path at which this store once lay, still exists and is another folder.

        A copy of a live store has no say over the original's driver and jobs.
        """
        return original.exists() and not original.samefile(self.root)

    def create(self) -> None:
        """Create those of the store's working folders that are missing."""
        folders_of_runs = (self.inbox, self.claims, self.run_folders, self.result_archives)
        for folder in (self.ledger, self.stages, *folders_of_runs, self.attempts, self.logs, self.jobs):
            folder.mkdir(parents=True, exist_ok=True)
