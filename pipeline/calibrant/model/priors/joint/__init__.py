"""Priors under which parameters depend on each other: correlations, and the draws of an earlier campaign or a table."""
