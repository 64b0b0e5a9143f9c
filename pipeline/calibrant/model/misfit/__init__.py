"""The *allowance* for misfit: what is added to the stated errors where the residuals reject them.

It is a sum of normal `terms`, which act on a few hundred `summaries` of each output's residuals. One choice of the
terms is a *component*, and the `allowance` averages over many. `draws.py` draws what the simulator misses, and
`calibrant.infer.misfit` finds the components.
"""
