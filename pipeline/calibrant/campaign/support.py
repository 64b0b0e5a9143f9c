"""What goes with what. A combination that a method does not support is refused before anything runs."""

from calibrant.campaign.campaign import Campaign
from calibrant.campaign.keys.schema import CampaignKeys
from calibrant.campaign.keys.source import Source

TABLELESS = ("direct", "conditional")
_ROLES = {"model-error": "transposition", "upstream": "conditional"}


def require_support(keys: CampaignKeys, source: Source) -> None:
    method, spec = keys.method.name, keys.simulator
    if spec.table and method in TABLELESS:
        raise source.error(
            ["simulator", "table"], f'`{method}` cannot use a table of runs. Use name = "emulator" under [method].'
        )
    if spec.table and keys.method.pick == "expected-improvement":
        raise source.error(["method", "pick"], "expected improvement cannot use a table of runs. Remove it.")
    if keys.reference and not (spec.python or spec.command or spec.dakota):
        raise source.error(
            ["reference"], "its experiments need a simulator to run them. Add one, or give another `noise`."
        )
    for name, output in keys.outputs.items():
        if output.discrepancy and method not in ("direct", "emulator"):
            raise source.error(["outputs", name, "discrepancy"], f"`{method}` takes none. Use `direct` or `emulator`.")
    for name, parameter in keys.parameters.items():
        if parameter.role and method != _ROLES[parameter.role]:
            raise source.error(
                ["parameters", name, "role"], f'only name = "{_ROLES[parameter.role]}" under [method] uses it.'
            )
    if method == "transposition":
        _require_transposable(keys, source)
    if method == "conditional":
        if {one.role for one in keys.parameters.values() if one.value is None} != {None, "upstream"}:
            raise source.error(
                ["parameters"], '`conditional` needs one with role = "upstream", and one without a role.'
            )
        for name in (name for name, one in keys.outputs.items() if one.noise and one.noise.is_estimated):
            raise source.error(["outputs", name, "noise"], "`conditional` cannot estimate it. Give its sd.")


def _require_transposable(keys: CampaignKeys, source: Source) -> None:
    error = keys.method.treatment
    free = {name: one for name, one in keys.parameters.items() if one.value is None}
    if error.startswith("hierarchical") and not any(one.role for one in free.values()):
        raise source.error(["parameters"], f'error = "{error}" needs a parameter with role = "model-error". Mark one.')
    if error == "none" and all(one.role for one in free.values()):
        raise source.error(["parameters"], 'error = "none" holds them all fixed. Leave one without a `role`.')
    for name, one in free.items():
        if (one.role or error == "embedded") and one.prior != "uniform":
            raise source.error(["parameters", name], "its model error needs a range. Give it just `lower` and `upper`.")
    for name, output in keys.outputs.items():
        if error == "embedded" and output.noise and output.noise.covariance:
            raise source.error(["outputs", name, "noise"], 'error = "embedded" takes independent noise. Give an sd.')


def require_common_times(campaign: Campaign) -> None:
    """One emulator serves all of a case's experiments, so their spectra must come from the same samples."""
    cases = campaign.cases.values() if campaign.keys.method.name == "emulator" else ()
    for name, times in ((one.name, one.spectrum.times) for one in campaign.outputs if one.spectrum):
        if any(len({tuple(times[index]) for index in members} - {()}) > 1 for members in cases):
            message = "`emulator` needs all of a case's signals at the same times. Resample them."
            raise campaign.source.error(["outputs", name, "transform"], message)
