"""Reading the priors that need more than their own keys: correlations, draws, and specimens."""
