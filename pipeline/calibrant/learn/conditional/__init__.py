"""The runs for a cut posterior: a sweep over the calibrated parameters θ at each of a few upstream points λ."""
