"""From the keys of [method] and [sampler] to a method's options."""

from calibrant.config.keys.schema import CampaignKeys
from calibrant.config.methods import Method
from calibrant.learn.problem import MethodOptions
from calibrant.model.data.data import Data

# The default effective sample size for posteriors that are hard to summarise.
_LARGER_ESS = 4000
# A discrepancy on fewer measured values than this has heavy tails.
_FEW_VALUES = 30


def method_options(keys: CampaignKeys, method: Method, data: Data) -> MethodOptions:
    """Return the options that the keys give, with those that the method presets."""
    given = keys.method.model_dump(exclude={"name", "mean"}, exclude_none=True) | keys.sampler.model_dump()
    options = {**method.presets, **given, "misfit": keys.misfit}
    if any(parameter.integer and parameter.value is None for parameter in keys.parameters.values()):
        options["searches"] = False  # A search follows slopes.

    has_heavy_tails = any(output.discrepancy and len(values.values) < _FEW_VALUES for output, values in data.observed)
    reweights_draws = options.get("error") == "hierarchical"
    if "ess" not in keys.sampler.model_fields_set and (has_heavy_tails or reweights_draws):
        options["ess"] = _LARGER_ESS
    return MethodOptions(**options)
