"""The method `emulator`: sampling through Gaussian-process emulators of the simulator's outputs.

After Perrin, "Adaptive calibration of a computer code with time-series output". `docs/emulator.md` describes it.

A round reads the runs (`training`), fits emulators to them (`fitting`), surveys the posterior (`rounds`), judges how
far the emulators' error could move it (`shift`), and picks the next runs (`picking`). `result` concludes.
"""
