"""The sampler for campaigns with specimens, whose cost grows linearly with them. `docs/priors.md` describes it.

`hierarchy` lays out what is sampled, and `gaussian` approximates its posterior. `start` finds where the chains begin,
`moves` takes them a step, and `chains` tunes and runs them until they converge.
"""
