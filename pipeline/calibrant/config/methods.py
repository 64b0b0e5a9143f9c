"""The methods that a campaign can name, with the keys that each takes. `refusals.py` says what each cannot do."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from calibrant.config.features import Feature
from calibrant.config.keys.schema import CampaignKeys
from calibrant.config.source import Source
from calibrant.errors import suggest


@dataclass(frozen=True, kw_only=True)
class Method:
    """What shared code may know of a method, so that it never asks for the method's name."""

    name: str
    keys: tuple[str, ...] = ()
    """The other keys that it takes under [method]. `keys/method.py` has their types."""
    posteriors: tuple[str, ...] = ()
    """The choices for the key `posterior`."""
    presets: Mapping[str, Any] = field(default_factory=dict)
    """Those of its `MethodOptions` that differ from the defaults where no key sets them."""
    role: Feature | None = None
    """The `role` of the parameters that it is made for."""
    require_roles: Callable[[CampaignKeys, Source], None] | None = None
    """Raises `InputError` unless the campaign has the parameters, with and without that role, which it needs."""
    revision: int = 1
    """Raised with each change that may correct its answers. A stored result of a lower revision says so."""
    samples_through_simulator: bool = False
    """Whether each evaluation of the likelihood runs the simulator. Those runs are not stored."""
    emulates_outputs: bool = False
    """Whether it fits emulators to the outputs. These also give Sobol indices."""
    run_count_is: str = "at most"
    """The words that `calibrant check` puts before the number of runs."""


def _estimated_roles(keys: CampaignKeys) -> set[str | None]:
    return {parameter.role for parameter in keys.parameters.values() if parameter.value is None}


def _require_transposition_roles(keys: CampaignKeys, source: Source) -> None:
    roles = _estimated_roles(keys)
    error = keys.method.error or TRANSPOSITION.presets["error"]
    if error.startswith("hierarchical") and "model-error" not in roles:
        raise source.error(["parameters"], f'error = "{error}" needs a parameter with role = "model-error". Mark one.')
    if error == "none" and None not in roles:
        raise source.error(["parameters"], 'error = "none" holds them all fixed. Leave one without a `role`.')


def _require_conditional_roles(keys: CampaignKeys, source: Source) -> None:
    if not _estimated_roles(keys) >= {None, "upstream"}:
        raise source.error(["parameters"], '`conditional` needs one with role = "upstream", and one without a role.')


DIRECT = Method(name="direct", revision=3, samples_through_simulator=True, run_count_is="about")
EMULATOR = Method(
    name="emulator",
    keys=("initial", "budget", "batch", "asynchronous", "kind", "mean", "pick", "lengths", "kernel", "trend"),
    revision=4,
    emulates_outputs=True,
)
LIKELIHOOD_SURROGATE = Method(
    name="likelihood-surrogate",
    keys=("initial", "budget", "batch", "asynchronous", "posterior", "trajectories"),
    posteriors=("trajectories", "mean"),
    revision=2,
)
TRANSPOSITION = Method(
    name="transposition",
    keys=("initial", "budget", "batch", "kind", "kernel", "trend", "error", "width", "bounds", "window"),
    presets={
        "error": "hierarchical",
        "emulates_each_setting": True,
        "predicts_unmeasured_outputs": True,
        "runs_per_input": 20,
        "searches": False,
    },
    role=Feature.MODEL_ERROR,
    require_roles=_require_transposition_roles,
    revision=3,
    emulates_outputs=True,
)
CONDITIONAL = Method(
    name="conditional",
    keys=("upstream_points", "runs_per_point", "posterior"),
    posteriors=("cut", "pooled"),
    role=Feature.UPSTREAM,
    require_roles=_require_conditional_roles,
    run_count_is="for each sweep up to",
)
METHODS = {method.name: method for method in (DIRECT, EMULATOR, LIKELIHOOD_SURROGATE, TRANSPOSITION, CONDITIONAL)}


def chosen_method(keys: CampaignKeys, source: Source) -> Method:
    """Return the method that a campaign names. Raises `InputError` if there is none such, or its keys are another's."""
    name = keys.method.name
    if name not in METHODS:
        raise source.error(["method", "name"], f"{name!r} is not known. {suggest(name, list(METHODS))}")
    method = METHODS[name]

    for key in sorted(keys.method.model_fields_set - {"name", *method.keys}):
        owner = next(other.name for other in METHODS.values() if key in other.keys)
        raise source.error(["method"], f"'{key}' does not go with '{name}'. Remove it, or use name = \"{owner}\".")

    if keys.method.posterior is not None and keys.method.posterior not in method.posteriors:
        choices = " or ".join(f'"{choice}"' for choice in method.posteriors)
        raise source.error(["method"], f"`posterior` is {choices} for this method. Choose one of those.")
    return method
