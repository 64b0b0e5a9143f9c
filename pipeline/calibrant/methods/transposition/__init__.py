"""The method `transposition`: model error that parameters carry, so that it reaches every output."""
