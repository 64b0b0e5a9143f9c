"""Drawing what might be measured of all of a campaign's outputs."""

from collections.abc import Mapping

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.hashing import generator
from calibrant.likelihoods.errors.catalogue import errors_of


def draw_measurements(
    campaign: Campaign, simulated: Mapping[str, Array], values: Array, *stream: str | int
) -> dict[str, Array]:
    """Draw each observed output's measurements (rows, measured values), given its `simulated` values of that shape.

    `values` has the sampled quantities for each row, and `stream` names the random stream. Outputs that share an error
    model identified from reference measurements are drawn together from it. No discrepancy is included.
    """
    seed = campaign.keys.seed
    identified_errors = {}
    if campaign.identified is not None:
        identified_errors = campaign.identified.draw_errors(len(values), generator(seed, *stream))

    drawn = {}
    for output, measured in campaign.observed:
        if output.name in identified_errors:
            drawn[output.name] = simulated[output.name] + identified_errors[output.name]
        else:
            rng = generator(seed, *stream, output.name)
            drawn[output.name] = errors_of(measured, campaign.space).draw(simulated[output.name], values, rng)
    return drawn
