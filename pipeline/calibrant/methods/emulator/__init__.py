"""The method `emulator`: sampling through Gaussian-process emulators of the simulator's outputs.

After Perrin, "Adaptive calibration of a computer code with time-series output".
"""
