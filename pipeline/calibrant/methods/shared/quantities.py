"""The quantities that a published posterior holds, and their units. The summary and the arrays both list them."""

from calibrant.arrays import Array
from calibrant.config.campaign import Campaign
from calibrant.methods.shared.calibration import Calibration


def draws_by_name(campaign: Campaign, calibration: Calibration) -> dict[str, Array]:
    """Return the draws (chain, draw) of each quantity that was estimated, and then of those that the method adds."""
    values = campaign.prior.rounded(calibration.posterior.values)
    draws = {}
    for index, name in enumerate(campaign.prior.names):
        if name not in calibration.held:
            draws[name] = values[..., index]
    return draws | dict(calibration.extra)


def units_by_name(campaign: Campaign) -> dict[str, str]:
    """Return the unit of each quantity that the posterior may hold, by its name."""
    of_parameters = campaign.parameter_units
    units = {f"spread_{name}": unit for name, unit in of_parameters.items()}
    for output in campaign.as_stated().data.outputs:
        if output.spectrum:
            error_unit = "dB"
        elif output.transform:
            error_unit = ""
        else:
            error_unit = output.unit
        units[f"noise_{output.name}"] = error_unit
        coordinate_unit = campaign.units.get(campaign.data.coordinate or "")
        units[f"noise_correlation_length_{output.name}"] = coordinate_unit.unit if coordinate_unit else ""
        if output.discrepancy and not output.discrepancy.proportional_to:
            units[str(output.discrepancy.scale)] = error_unit
    for population in campaign.prior.populations:
        unit = of_parameters[population.name]
        units |= dict.fromkeys(population.specimen_names, unit)
        units |= dict.fromkeys(population.hyperpriors, "" if population.prior.is_logarithmic else unit)
    # Last, since a parameter may have a name like `noise_y` or `spread_a` where no such quantity is estimated.
    return units | of_parameters
