"""The sampler for priors with specimens, whose cost grows linearly with them. `docs/priors.md` describes it.

`hierarchy` lays out what is sampled, and `gaussian` approximates its posterior. `optimisation` finds modes, at which
the chains begin. `moves` takes them a step, and `sampler` gives `infer.chains` what it needs to run them.
"""
