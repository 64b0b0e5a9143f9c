"""The sampler for campaigns with specimens, whose cost grows linearly with them. `docs/priors.md` describes it.

`hierarchy` lays out what is sampled, and `gaussian` approximates its posterior. `start` finds where the chains begin,
`moves` takes them a step, and `chains` tunes and runs them until they converge.
"""

VERSION = 1
"""Of this sampler alone. Raise it with any change to its numbers."""
