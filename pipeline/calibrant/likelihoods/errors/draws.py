"""Drawing the errors of all of a campaign's measurements."""

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.hashing import generator
from calibrant.likelihoods.errors.noise import draw_errors


def measurement_errors(campaign: Campaign, values: Array, *stream: str | int) -> dict[str, Array]:
    """For each observed output, a draw of its errors at each row of values."""
    joint, seed = campaign.identified, campaign.keys.seed
    errors = joint.draw_errors(len(values), generator(seed, *stream)) if joint else {}
    return errors | {
        output.name: draw_errors(measured.noise, campaign.space, values, generator(seed, *stream, output.name))
        for output, measured in campaign.observed
        if output.name not in errors
    }
