"""Emulators of simulators that scatter: the mean over seeds, the scatter's size, and its correlation along a curve."""

VERSION = 1
"""Raise it with any change to the numbers that this folder gives, so that stored stages are computed again."""
