"""What `direct` supports and needs.

Loading a campaign checks it against this, so that what the method cannot do is refused before any run.
"""

from calibrant.campaign.method import Method

DIRECT = Method(
    name="direct",
    estimates_noise=True,
    takes_table=False,
    takes_discrepancy=True,
    takes_any_errors=True,
    takes_joint_priors=True,
    takes_specimens=True,
    evidence="Yes",
    samples_through_simulator=True,
    run_count_is="about",
)
