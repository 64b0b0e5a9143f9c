"""Gaussian-process emulators of whole curves, all on one kriging core."""
