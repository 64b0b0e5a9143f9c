"""The cut posterior p(λ) p(θ | λ, data), in which the data do not update the upstream parameters λ.

θ is all else that is estimated: the calibrated parameters, and any quantities of the errors. Its posterior is found at
a few values of λ, the upstream points, and interpolated. Means and covariances are in the samplers' coordinates.

After Baldé, Damblin, Marrel, Bouloré and Giraldi, "Nonparametric Bayesian approach for quantifying the conditional
uncertainty of input parameters in chained numerical models".
"""
