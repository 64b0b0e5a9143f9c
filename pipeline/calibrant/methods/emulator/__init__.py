"""The method `emulator`: sampling through Gaussian-process emulators of the simulator's outputs."""
