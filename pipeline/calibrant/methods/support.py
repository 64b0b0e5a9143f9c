"""What goes with what. Whatever a method does not declare that it supports is refused before anything runs.

A *table of runs* holds runs that were made elsewhere.
"""

from collections.abc import Callable

import numpy as np

from calibrant import spelling
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.keys.schema import CampaignKeys
from calibrant.campaign.keys.source import Source
from calibrant.campaign.method import Method
from calibrant.errors import InputError, suggest
from calibrant.methods.catalogue import METHODS


def chosen_method(keys: CampaignKeys, source: Source) -> Method:
    """Return the method that a campaign names. Raises `InputError` if there is none such, or its keys are another's."""
    name = keys.method.name
    if name not in METHODS:
        raise source.error(["method", "name"], f"{name!r} is not known. {suggest(name, list(METHODS))}")
    method = METHODS[name]

    foreign_keys = sorted(keys.method.model_fields_set - {"name", *method.keys})
    if foreign_keys:
        key = foreign_keys[0]
        owner = _methods_that(lambda candidate: key in candidate.keys)[0]
        raise source.error(["method"], f"'{key}' does not go with '{name}'. Remove it, or use name = \"{owner}\".")

    if keys.method.posterior is not None and keys.method.posterior not in method.posteriors:
        choices = " or ".join(f'"{choice}"' for choice in method.posteriors)
        raise source.error(["method"], f"`posterior` is {choices} for this method. Choose one of those.")
    return method


def require_support(method: Method, keys: CampaignKeys, source: Source) -> None:
    """Raise `InputError` if the campaign uses a feature that its method lacks, and name a method that has it."""
    if keys.simulator.table and not method.takes_table:
        alternative = _methods_that(lambda candidate: candidate.takes_table)[0]
        message = f'`{method.name}` cannot use a table of runs. Use name = "{alternative}" {spelling.under("method")}.'
        raise source.error(["simulator", "table"], message)

    _require_support_for_manual_runs(method, keys, source)
    _require_support_for_scatter(method, keys, source)
    _require_support_for_joint_priors(method, keys, source)
    _require_support_for_specimens(method, keys, source)

    for name, output in keys.outputs.items():
        if output.discrepancy and not method.takes_discrepancy:
            alternatives = "` or `".join(_methods_that(lambda candidate: candidate.takes_discrepancy))
            raise source.error(["outputs", name, "discrepancy"], f"`{method.name}` takes none. Use `{alternatives}`.")
        if output.noise and not output.noise.is_plain and not method.takes_any_errors:
            raise source.error(["outputs", name, "noise"], _only_plain_errors(method))

    method_of_role = {candidate.role: candidate.name for candidate in METHODS.values()}
    for name, parameter in keys.parameters.items():
        if parameter.role and parameter.role != method.role:
            message = f'only name = "{method_of_role[parameter.role]}" {spelling.under("method")} uses it.'
            raise source.error(["parameters", name, "role"], message)

    if method.check_keys:
        method.check_keys(keys, source)

    for name, output in keys.outputs.items():
        if output.noise and output.noise.priors and not method.estimates_noise:
            raise source.error(["outputs", name, "noise"], f"`{method.name}` cannot estimate it. Give its sd.")


def _require_support_for_manual_runs(method: Method, keys: CampaignKeys, source: Source) -> None:
    """Raise `InputError` if the user makes the runs, and the method would not wait for them."""
    if not keys.simulator.manual:
        return
    if method.samples_through_simulator:
        alternative = _methods_that(lambda candidate: not candidate.samples_through_simulator)[0]
        message = (
            f"`{method.name}` makes thousands of runs, one by one. "
            f'Use name = "{alternative}" {spelling.under("method")}.'
        )
        raise source.error(["simulator", "manual"], message)
    if keys.method.asynchronous:
        message = "runs that are made by hand come in rounds. Remove it, and set `batch` to how many you make at once."
        raise source.error(["method", "asynchronous"], message)


def _require_support_for_joint_priors(method: Method, keys: CampaignKeys, source: Source) -> None:
    """Raise `InputError` if parameters are correlated or have draws for a prior, and the method cannot take that."""
    if method.takes_joint_priors:
        return
    alternatives = "` or `".join(_methods_that(lambda candidate: candidate.takes_joint_priors))
    if keys.correlations:
        raise source.error(["correlations"], f"`{method.name}` takes only independent priors. Use `{alternatives}`.")
    for name, parameter in keys.parameters.items():
        if parameter.samples and not parameter.role:
            with_role = f'Add role = "{method.role}", or use' if method.role == "upstream" else "Use"
            message = f"`{method.name}` cannot update a prior that is given by draws. {with_role} `{alternatives}`."
            raise source.error(["parameters", name, "samples"], message)


def _require_support_for_specimens(method: Method, keys: CampaignKeys, source: Source) -> None:
    """Raise `InputError` if a parameter has `per`, and the method or some other key cannot go with that."""
    names = [name for name, parameter in keys.parameters.items() if parameter.per]
    if not names:
        return
    if not method.takes_specimens:
        alternatives = "` or `".join(_methods_that(lambda candidate: candidate.takes_specimens))
        message = f"`{method.name}` gives all experiments the same parameters. Use `{alternatives}`."
        raise source.error(["parameters", names[0], "per"], message)

    others: list[tuple[list[str], object]] = [
        (["reference"], keys.reference),
        (["simulator", "stochastic"], keys.simulator.stochastic),
        (["method", "mean"], keys.method.mean),
        (["method", "pick"], keys.method.pick in ("map", "expected-improvement")),
    ]
    for name, output in keys.outputs.items():
        others.append((["outputs", name, "discrepancy"], output.discrepancy))
    for place, is_given in others:
        if is_given:
            raise source.error(place, f"this does not go with `per`, which '{names[0]}' has. Remove one of the two.")


def require_independent_experiments(campaign: Campaign) -> None:
    """Raise `InputError` if a campaign has specimens, and a covariance that ties the errors of its experiments."""
    for output, measured in campaign.data.observed if campaign.prior.populations else []:
        if any(len(set(measured.experiment[positions].tolist())) > 1 for positions, _ in measured.noise.blocks):
            message = "with `per`, errors may be correlated only within an experiment. Give such a covariance."
            raise campaign.error(["outputs", output.name, "noise"], message)


def _require_support_for_scatter(method: Method, keys: CampaignKeys, source: Source) -> None:
    """Raise `InputError` if the simulator is stochastic, and the method or some output's errors cannot go with that."""
    meaning = keys.simulator.stochastic
    if meaning is None:
        return
    if meaning not in method.takes_scatter:
        alternatives = "` or `".join(_methods_that(lambda candidate: meaning in candidate.takes_scatter))
        message = (
            f"`{method.name}` cannot tell {meaning} scatter from an effect of the parameters. Use `{alternatives}`."
        )
        raise source.error(["simulator", "stochastic"], message)
    if keys.reference:
        message = (
            "a stochastic simulator's scatter would pass for the error of these experiments. Give another `noise`."
        )
        raise source.error(["reference"], message)

    if meaning != "physical":
        return
    for name, output in keys.outputs.items():
        if output.discrepancy:
            message = 'it cannot be told from scatter that is "physical". Remove one of the two.'
            raise source.error(["outputs", name, "discrepancy"], message)
        if output.noise and (output.noise.covariance or output.noise.correlation_length is not None):
            message = (
                'scatter that is "physical" goes only with independent errors. Give those, or make it "numerical".'
            )
            raise source.error(["outputs", name, "noise"], message)


def require_support_for_censoring(campaign: Campaign) -> None:
    """Raise `InputError` at the first censored value, if the campaign's method takes none."""
    if campaign.method.takes_any_errors:
        return
    for output, measured in campaign.data.observed:
        if measured.censored is not None and measured.origins is not None:
            place = measured.origins.describe(np.flatnonzero(measured.censored)[:1])
            raise InputError(f"{place}: '{output.name}' is censored, and {_only_plain_errors(campaign.method)}")


def _only_plain_errors(method: Method) -> str:
    """Return the refusal of errors that are not plain and normal, with the methods that take them."""
    alternatives = "` or `".join(_methods_that(lambda candidate: candidate.takes_any_errors))
    return f"`{method.name}` takes only plain normal errors. Use `{alternatives}`."


def support_table() -> str:
    """Return the Markdown table of what each method supports. A test holds `docs/methods.md` to it."""
    methods = list(METHODS.values())
    rows = {
        "": [f"`{method.name}`" for method in methods],
        "Estimated noise": [_yes(method.estimates_noise) for method in methods],
        "A table of runs": [_yes(method.takes_table) for method in methods],
        "[Runs made by hand](manual-runs.md)": [_yes(not method.samples_through_simulator) for method in methods],
        "A discrepancy": [_yes(method.takes_discrepancy) for method in methods],
        "[Errors that are not plain and normal](errors.md)": [_yes(method.takes_any_errors) for method in methods],
        "[A simulator that scatters](scatter.md)": [_quoted(method.takes_scatter) for method in methods],
        "[Correlations, or draws as a prior](priors.md)": [_yes(method.takes_joint_priors) for method in methods],
        "[Specimens that differ](priors.md#specimens)": [_yes(method.takes_specimens) for method in methods],
        "A `role`": [f"`{method.role}`" if method.role else "" for method in methods],
        "The evidence": [method.evidence for method in methods],
        "Sobol indices": [_yes(method.emulates_outputs) for method in methods],
    }
    lines = ["| " + " | ".join([feature, *cells]) + " |" for feature, cells in rows.items()]
    lines.insert(1, "|---" * (len(methods) + 1) + "|")
    return "\n".join(lines).replace("  ", " ")


def _quoted(values: tuple[str, ...]) -> str:
    return ", ".join(f"`{value}`" for value in values)


def _yes(is_supported: bool) -> str:
    return "Yes" if is_supported else ""


def _methods_that(condition: Callable[[Method], bool]) -> list[str]:
    """Return the names of the methods that meet a condition, in the catalogue's order."""
    return [name for name, method in METHODS.items() if condition(method)]
