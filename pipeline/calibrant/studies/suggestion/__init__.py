"""Ranking the experiments that could be made next, by what they would teach."""
