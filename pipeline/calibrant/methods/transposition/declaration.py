"""What `transposition` supports and needs.

Loading a campaign checks it against this, so that what the method cannot do is refused before any run.
"""

from calibrant.campaign.keys.schema import CampaignKeys
from calibrant.campaign.keys.source import Source
from calibrant.campaign.method import Method


def treatment_of(keys: CampaignKeys) -> str:
    """Return the name of the way in which the campaign treats the model's error: its key `error`, or the default."""
    return keys.method.error or "hierarchical"


def _reweights_draws(keys: CampaignKeys) -> bool:
    """Only the full hierarchical treatment does, to average over its hyperparameters."""
    return treatment_of(keys) == "hierarchical"


def _check_keys(keys: CampaignKeys, source: Source) -> None:
    """Refuse parameters and noise that the chosen treatment of the model's error cannot work with."""
    treatment = treatment_of(keys)
    estimated = {name: parameter for name, parameter in keys.parameters.items() if parameter.value is None}
    with_role = [name for name, parameter in estimated.items() if parameter.role]

    if treatment.startswith("hierarchical") and not with_role:
        message = f'error = "{treatment}" needs a parameter with role = "model-error". Mark one.'
        raise source.error(["parameters"], message)
    if treatment == "none" and len(with_role) == len(estimated):
        raise source.error(["parameters"], 'error = "none" holds them all fixed. Leave one without a `role`.')
    for name, parameter in estimated.items():
        carries_error = parameter.role or treatment == "embedded"
        if carries_error and parameter.prior != "uniform":
            raise source.error(["parameters", name], "its model error needs a range. Give it just `lower` and `upper`.")
    for name, output in keys.outputs.items():
        if treatment == "embedded" and output.noise and output.noise.covariance:
            raise source.error(["outputs", name, "noise"], 'error = "embedded" takes independent noise. Give an sd.')


TRANSPOSITION = Method(
    name="transposition",
    keys=("initial", "budget", "batch", "kind", "kernel", "trend", "error", "width", "bounds", "window"),
    revision=2,
    estimates_noise=True,
    takes_table=True,
    takes_discrepancy=False,
    takes_any_errors=False,
    role="model-error",
    evidence="Not for `hierarchical`",
    emulates_outputs=True,
    presets={"emulates_each_setting": True, "predicts_unmeasured_outputs": True, "runs_per_input": 20},
    check_keys=_check_keys,
    reweights_draws=_reweights_draws,
)
