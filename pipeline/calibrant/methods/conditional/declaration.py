"""What `conditional` supports and needs.

Loading a campaign checks it against this, so that what the method cannot do is refused before any run.
"""

from calibrant.campaign.keys.schema import CampaignKeys
from calibrant.campaign.keys.source import Source
from calibrant.campaign.method import Method


def _check_keys(keys: CampaignKeys, source: Source) -> None:
    """Refuse a campaign that lacks either an upstream parameter or one to calibrate."""
    roles = {parameter.role for parameter in keys.parameters.values() if parameter.value is None}
    if roles != {None, "upstream"}:
        raise source.error(["parameters"], '`conditional` needs one with role = "upstream", and one without a role.')


CONDITIONAL = Method(
    name="conditional",
    keys=("upstream_points", "runs_per_point", "posterior"),
    posteriors=("cut", "pooled"),
    estimates_noise=False,
    takes_table=False,
    takes_discrepancy=False,
    takes_any_errors=False,
    role="upstream",
    evidence="",
    run_count_is="for each sweep up to",
    check_keys=_check_keys,
)
