"""The method `likelihood-surrogate`: sampling through a Gaussian process of the log-likelihood."""
