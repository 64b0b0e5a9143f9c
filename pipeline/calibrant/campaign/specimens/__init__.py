"""Parameters with `per`: those that have a value of their own in each experiment, or in each group of experiments.

Such a group is a *specimen*, whether it is a sample, a batch or a sensor. The distribution of a parameter's values over
its specimens is its *population*, and what is estimated of that are its *hyperparameters*.
"""
