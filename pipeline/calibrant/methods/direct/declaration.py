"""What `direct` supports and needs."""

from calibrant.campaign.method import Method

DIRECT = Method(
    name="direct",
    estimates_noise=True,
    takes_table=False,
    takes_discrepancy=True,
    evidence="Yes",
    samples_through_simulator=True,
    run_count_is="about",
)
