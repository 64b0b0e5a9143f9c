"""A Gaussian process as a surrogate of the log-likelihood, learnt in rounds of runs.

After Lebel, Soize, Fünfschilling and Perrin, "Statistical inverse identification for nonlinear train dynamics using
a surrogate model in a Bayesian framework". A *parameter set* is one value for each parameter, run on every experiment.
A *trajectory* is one random function that the process allows, given the sets that were run.
"""
