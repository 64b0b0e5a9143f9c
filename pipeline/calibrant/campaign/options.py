"""From the keys of [method] and [sampler] to a method's options."""

from calibrant.campaign.keys.schema import CampaignKeys
from calibrant.campaign.method import Method
from calibrant.learn.problem import MethodOptions
from calibrant.model.data.data import Data

# The default effective sample size for posteriors that are hard to summarise.
_LARGER_ESS = 4000
# A discrepancy on fewer measured values than this has heavy tails.
_FEW_VALUES = 30


def method_options(keys: CampaignKeys, method: Method, data: Data) -> MethodOptions:
    """Return the options that the keys give, with those that the method presets."""
    options = keys.method.model_dump(exclude={"name", "mean"}) | keys.sampler.model_dump()
    if "ess" not in keys.sampler.model_fields_set and _needs_longer_chains(keys, method, data):
        options["ess"] = _LARGER_ESS
    return MethodOptions(**options, **method.presets)


def _needs_longer_chains(keys: CampaignKeys, method: Method, data: Data) -> bool:
    """Return whether few measurements pin a discrepancy down, or the method loses draws by reweighting them."""
    if any(output.discrepancy and len(measured.values) < _FEW_VALUES for output, measured in data.observed):
        return True
    return method.reweights_draws is not None and method.reweights_draws(keys)
