"""Searching for the posterior where one emulator cannot span the prior: least squares without derivatives.

Several trust-region descents go side by side, each on a local model of the outputs. The idea is that of Cartis, Fiala,
Marteau and Roberts, "Improving the flexibility and robustness of model-based derivative-free optimization solvers".
The search keeps no state. It reads whole parameter sets from the ledger (`evaluations`), gives each a `misfit`, works
out where the `descents` stand, and takes their next `steps`.
"""
