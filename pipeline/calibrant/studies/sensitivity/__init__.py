"""Ranking the parameters by their influence on the outputs."""
