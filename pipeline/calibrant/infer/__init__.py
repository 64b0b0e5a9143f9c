"""Samplers as steps over explicit state, moving many chains as one array.

Start at `posterior.sample`. It tempers particles from the prior (`tmcmc`), searches for modes (`modes`), tempers again,
and runs chains until they converge (`chains`), with the steps of `kernel` or, for a prior with specimens, of
`specimens`. `target` says what is sampled, and `job` how the work is checkpointed.

An *axis* is one estimated quantity. *Values* are in the user's units, and *points* are in the coordinates where
samplers move, which the prior's mean and sd have standardised. A `Prior` converts between the two.
"""
