"""The flows of `predict`, `validate`, `sensitivity` and `synthesize`."""
