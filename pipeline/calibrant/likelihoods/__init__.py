"""How probable the measurements are, given parameters: through the simulator (`exact`) or emulators (`emulated`)."""

VERSION = 1
"""Raise it with any change to the numbers that this folder gives, so that stored stages are computed again."""
