"""Cheap stand-ins for the simulator, all on one kriging core."""

VERSION = 1
"""Raise it with any change to the numbers that this folder gives, so that stored stages are computed again."""
