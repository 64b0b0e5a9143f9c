"""The flows of `predict`, `answer`, `suggest`, `validate`, `sensitivity` and `synthesize`."""
