"""Delete, empty and truncate each file of a finished store of each method, in turn. Then read it, and resume it.

python benchmarks/damage.py [--methods NAME...] [--as-released] [--sample N]

The campaigns are those of tests/store/released. With `--as-released`, so are their stores; else they are run anew.
"""

import argparse
import hashlib
import json
import logging
import os
import random
import shutil
import tempfile
from collections import Counter
from pathlib import Path

import calibrant
from calibrant.report.export import export
from calibrant.report.page import charts
from calibrant.store.layout import Layout
from calibrant_flows import control
from calibrant_flows.driver import record_start
from calibrant_flows.methods.catalogue import flow_of
from calibrant_flows.options import Options
from inline import session_for

RELEASED = Path(__file__).resolve().parents[1] / "tests" / "store" / "released"
METHODS = ["emulator", "direct", "likelihood-surrogate", "transposition", "conditional"]
HARMS = {
    "deleted": os.remove,
    "emptied": lambda path: os.truncate(path, 0),
    "truncated": lambda path: os.truncate(path, path.stat().st_size // 2),
}


class Messages(logging.Handler):
    def __init__(self):
        super().__init__(logging.WARNING)
        self.texts = []

    def emit(self, record):
        self.texts.append(record.getMessage())


def resume(folder):
    """Carry the campaign on in this process, and return what it warned of."""
    messages = Messages()
    logging.getLogger("calibrant").addHandler(messages)
    try:
        with session_for(folder) as session:
            record_start(session, Options(), None)
            flow_of(session.campaign).calibrate(session)
    finally:
        logging.getLogger("calibrant").removeHandler(messages)
    return " ".join(messages.texts)


def exported(folder, what):
    export(calibrant.open(folder), what, folder / "exported.csv")
    return hashlib.blake2b((folder / "exported.csv").read_bytes()).hexdigest()


def tree_of(folder):
    groups = calibrant.open(folder).to_datatree().to_dict()
    return {path: {name: repr(array.values.tolist()) for name, array in data.items()} for path, data in groups.items()}


READERS = {
    "status": lambda folder: control.status(Layout.of(folder)),
    "summary": lambda folder: json.dumps(calibrant.open(folder).summary()),
    "export runs": lambda folder: exported(folder, "runs"),
    "export posterior": lambda folder: exported(folder, "posterior"),
    "report": lambda folder: {name: len(chart.panels) for name, chart in charts(Layout.of(folder)).items()},
    "to_datatree": tree_of,
}


def count_calls(folder):
    log = folder / "calls.log"
    return log.read_text().count("start") if log.exists() else 0


class Trial:
    """A finished campaign, with what it gives while it is whole."""

    def __init__(self, root, method, as_released=False):
        self.whole, self.folder = root / f"{method}-whole", root / method
        shutil.unpack_archive(RELEASED / f"format-1-{method}.zip", self.whole)
        if not as_released:
            shutil.rmtree(self.whole / "campaign.zarr")
            resume(self.whole)
        self.as_released = as_released
        self.renew()
        self.answers = {name: read(self.folder) for name, read in READERS.items()}
        resume(self.folder)
        self.posterior = exported(self.folder, "posterior")
        self.usual_calls = count_calls(self.folder) - count_calls(self.whole)
        self.samples_through_simulator = calibrant.load(self.folder).method.samples_through_simulator

    def files(self):
        store = self.whole / "campaign.zarr"
        return sorted(path.relative_to(store).as_posix() for path in store.rglob("*") if path.is_file())

    def renew(self):
        shutil.rmtree(self.folder, ignore_errors=True)
        shutil.copytree(self.whole, self.folder)

    def harmed(self, file, harm):
        self.renew()
        HARMS[harm](self.folder / "campaign.zarr" / file)
        return self.folder

    def faults(self, file, harm):
        """Return a phrase for each thing that goes wrong after one harm to one file."""
        folder = self.harmed(file, harm)
        faults = []
        for name, read in READERS.items():
            try:
                if read(folder) != self.answers[name]:
                    faults.append(f"{name} is wrong")
            except calibrant.CalibrantError as error:
                if "damaged" not in str(error):
                    faults.append(f"{name} does not name the damage: {error}")
            except Exception as error:
                faults.append(f"{name} raises {error!r}")

        try:
            said = resume(folder)
            # A released store's runs come from another processor, and so differ from a repeat in their last digit.
            has_other_digits = self.as_released and "will be computed again" in said
            if exported(folder, "posterior") != self.posterior and not has_other_digits:
                faults.append("resume gives another posterior")
            tree_of(folder)
        except Exception as error:
            return [*faults, f"resume raises {error!r}"]

        # The stages of `direct` hold its evaluations of the simulator.
        holds_evaluations = self.samples_through_simulator and file.startswith("work/stages/")
        if count_calls(folder) - count_calls(self.whole) > self.usual_calls and not holds_evaluations:
            if not file.startswith(("runs/y/c.", "runs/t/c.")):
                faults.append("resume repeats runs whose data are there")
            elif "will be computed again" not in said:
                faults.append("resume repeats runs in silence")
        return faults


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="*", default=METHODS)
    parser.add_argument("--as-released", action="store_true")
    parser.add_argument("--sample", type=int, help="so many cases of each method, in place of all")
    arguments = parser.parse_args()
    for method in arguments.methods:
        with tempfile.TemporaryDirectory() as scratch:
            trial = Trial(Path(scratch), method, arguments.as_released)
            cases = [(file, harm) for file in trial.files() for harm in HARMS]
            print(f"{method}: {len(trial.files())} files", flush=True)
            outcomes = Counter()
            for file, harm in random.Random(0).sample(cases, min(arguments.sample or len(cases), len(cases))):
                faults = trial.faults(file, harm)
                outcomes["faulty" if faults else "right"] += 1
                for fault in faults:
                    print(f"  {file} {harm}: {fault}", flush=True)
            print(f"{method}: {dict(outcomes)}", flush=True)
