"""The statistical model and three of its four parts: the prior, the data and the errors. Start at `model.py`."""

VERSION = 1
"""Raise it with any change to the numbers that this folder gives, so that stored stages are computed again."""
