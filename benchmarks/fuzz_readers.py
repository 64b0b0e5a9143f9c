"""Damage files at random, and report any that a reader answers with a traceback or does not answer at all.

python benchmarks/fuzz_readers.py [measurements] [results] [runs] [--minutes N] [--seed N]
"""

import argparse
import shutil
import signal
import tempfile
import time
import traceback
from itertools import count
from pathlib import Path

import numpy as np

import calibrant
from calibrant.io.imports.ledger import read_table_of
from calibrant.simulators.outputs import RunFailure
from untidy_files import Dice, read_result, write_measurements, write_result
from untidy_runs import FORMS, table_only

SECONDS_ALLOWED = 20
SCRAPS = [
    *(bytes([byte]) for byte in b"\"'#%&@*,;|\t\n\r ()[]=:.-+eED0/<\\\x00\xff"),
    *(b"nan", b"inf", b"1e999", b"9" * 400, b"Mean", b"t,y", b"y", b"\n\n", b"2024-02-30", b"24:00", b"0001-01-01"),
    *("−".encode(), "²".encode(), "٣".encode(), b"(mm)", b"9999-12-31T23:59-12:00", b'@ s9 legend "y"'),
]


def damage(path, dice):
    """Insert, delete, repeat or overwrite a few stretches of a file."""
    content = path.read_bytes()
    for _ in range(dice.pick([1, 1, 2, 5, 20])):
        start = int(dice.rng.integers(len(content) + 1))
        stop = start + dice.pick([0, 0, 1, 1, 3, 30, len(content)])
        stretch = content[start:stop]
        replacement = dice.pick([b"", dice.pick(SCRAPS), dice.pick(SCRAPS), dice.rng.bytes(len(stretch)), stretch * 2])
        content = content[:start] + replacement + content[stop:]
    path.write_bytes(content)


def measurements(folder, seed):
    damage(folder / write_measurements(folder, seed).file, Dice(seed))
    calibrant.load(folder)


def results(folder, seed):
    reader, t, _ = write_result(folder, seed)
    damage(folder / reader.file, Dice(seed))
    read_result(folder, reader, t)


def runs(folder, seed):
    dice = Dice(seed)
    table_only(folder, dice.pick(FORMS))
    damage(dice.pick(sorted(folder.glob("runs*"))), dice)
    read_table_of(calibrant.load(folder))


class Hang(BaseException):
    pass


def raise_hang(*_):
    raise Hang


def fuzz(attempt, minutes, first_seed):
    deadline = time.monotonic() + 60 * minutes
    faults = {}
    for seed in count(first_seed):
        if time.monotonic() > deadline:
            break
        folder = Path(tempfile.mkdtemp())
        signal.alarm(SECONDS_ALLOWED)
        try:
            attempt(folder, seed)
        except (calibrant.InputError, RunFailure):
            pass
        except (Exception, Hang) as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            if faults.setdefault((place.filename, place.lineno), seed) == seed:
                print(f"seed {seed}: {traceback.format_exc(limit=-4)}", flush=True)
        signal.alarm(0)
        shutil.rmtree(folder)
    print(f"{attempt.__name__}: {seed - first_seed:,} files, {len(faults)} kinds of traceback or hang", flush=True)


if __name__ == "__main__":
    attempts = {attempt.__name__: attempt for attempt in (measurements, results, runs)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("readers", nargs="*", default=list(attempts))
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    signal.signal(signal.SIGALRM, raise_hang)
    np.seterr(all="ignore")
    for name in arguments.readers:
        fuzz(attempts[name], arguments.minutes, arguments.seed)
