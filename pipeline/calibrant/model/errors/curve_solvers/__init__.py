"""Factorising the covariance of a discrepancy plus noise along curves, with a file for each solver.

`covariance` defines the matrix and what a solver gives, and `choice` picks the solver that suits it.
"""
