"""Factorising the covariance Σ = K + N of a discrepancy plus noise, with a file for each solver.

`covariance` defines the matrices and what a solver gives, and `choice` picks the solver that suits them.
"""
