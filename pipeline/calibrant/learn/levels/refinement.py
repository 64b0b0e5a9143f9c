"""Taking emulators from one level of the simulator to the next."""

from collections.abc import Sequence

from calibrant.arrays import Array
from calibrant.forward.emulators.cokriging import fit_gap, pinned, with_gap
from calibrant.forward.emulators.curves import CurveEmulator
from calibrant.forward.emulators.kriging import Hyperparameters
from calibrant.hashing import digest
from calibrant.learn.emulator.training import Training
from calibrant.store.records import Record
from calibrant.store.stages import Stages

VERSION = 1


def refined(
    emulators: Sequence[CurveEmulator], trainings: Sequence[Training], stages: Stages
) -> tuple[list[CurveEmulator], str]:
    """Return the emulators of a level, and a hash of their runs. Each gap is fitted as a stored task.

    `emulators` are of the level below, and `trainings` are on their scale.
    """
    emulators = [pinned(emulator, training.x) for emulator, training in zip(emulators, trainings, strict=True)]
    below = [emulator.predict(training.x)[0] for emulator, training in zip(emulators, trainings, strict=True)]
    tasks = []
    for emulator, training, curves in zip(emulators, trainings, below, strict=True):
        like = emulator.parts[0].kriging.hyperparameters
        tasks.append(
            (training.x, training.curves / training.scale, curves / training.scale, like, training.roughness())
        )
    depends = digest(VERSION, tasks)
    records = stages.each("gap", depends, _fit_on_worker, None, tasks)

    finer = []
    for emulator, training, curves, record in zip(emulators, trainings, below, records, strict=True):
        process = Hyperparameters(**record["process"])
        gaps = training.curves - record["slope"] * curves
        finer.append(
            with_gap(emulator, record["slope"], process, training.x, gaps, training.scale, training.roughness())
        )
    return finer, depends


def _fit_on_worker(_: None, task: tuple[Array, Array, Array, Hyperparameters, Array]) -> Record:
    process, slope = fit_gap(*task)
    return {"process": vars(process), "slope": slope}
