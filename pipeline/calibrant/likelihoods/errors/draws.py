"""Drawing the errors of all of a campaign's measurements."""

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.hashing import generator
from calibrant.likelihoods.errors.noise import draw_errors


def measurement_errors(campaign: Campaign, values: Array, *stream: str | int) -> dict[str, Array]:
    """Return a draw of each observed output's errors (rows, measured values), for each row of the sampled `values`.

    Outputs that share an error model identified from reference measurements are drawn together from it, and every
    other output from its noise. No discrepancy is included. `stream` names the random stream.
    """
    seed = campaign.keys.seed
    errors = {}
    if campaign.identified is not None:
        errors = campaign.identified.draw_errors(len(values), generator(seed, *stream))

    for output, measured in campaign.observed:
        if output.name not in errors:
            rng = generator(seed, *stream, output.name)
            errors[output.name] = draw_errors(measured.noise, campaign.space, values, rng)
    return errors
