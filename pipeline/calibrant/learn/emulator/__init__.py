"""Training Gaussian-process emulators of the outputs, with runs that are placed where the posterior lies.

After Perrin, "Adaptive calibration of a computer code with time-series output". `docs/emulator.md` describes it.

A round reads the runs (`training`), fits emulators to them (`fitting`), samples the posterior roughly (`survey`),
estimates how far the emulators' error could move it (`shift`), and picks the next runs (`picking`).
"""
