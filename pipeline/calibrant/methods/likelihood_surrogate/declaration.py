"""What `likelihood-surrogate` supports and needs.

Loading a campaign checks it against this, so that what the method cannot do is refused before any run.
"""

from calibrant.campaign.method import Method

LIKELIHOOD_SURROGATE = Method(
    name="likelihood-surrogate",
    keys=("initial", "budget", "batch", "asynchronous", "posterior", "trajectories"),
    posteriors=("trajectories", "mean"),
    estimates_noise=True,
    takes_table=True,
    takes_discrepancy=False,
    takes_any_errors=True,
    takes_scatter=("numerical",),
    takes_joint_priors=True,
    evidence="Yes",
)
