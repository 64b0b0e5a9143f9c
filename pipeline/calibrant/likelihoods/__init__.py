"""How probable the measurements are, given parameters."""

VERSION = 1
"""Raise it with any change to the numbers that this folder gives, so that stored stages are computed again."""
