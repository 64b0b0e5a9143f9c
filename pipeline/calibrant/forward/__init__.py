"""Forward models, which give the outputs for given parameters: the simulator itself, or emulators of it."""

VERSION = 1
"""Raise it with any change to the numbers that this folder gives, so that stored stages are computed again."""
