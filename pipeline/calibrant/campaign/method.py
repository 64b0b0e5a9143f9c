"""What a method declares about itself. Shared code reads this, and never asks for a method's name.

A *setting* is one value for every control. A *pick* is a run that is chosen, after the first design, for where the
posterior lies.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from calibrant.campaign.keys.schema import CampaignKeys
from calibrant.campaign.keys.source import Source

if TYPE_CHECKING:
    from calibrant.campaign.campaign import Campaign


@dataclass(frozen=True, kw_only=True)
class Method:
    """What a method supports and needs. Each has one in its `declaration.py`, listed in `methods/catalogue.py`."""

    name: str
    """As a campaign file gives it under [method]."""
    keys: tuple[str, ...] = ()
    """The other keys that it takes there. `campaign/keys/method.py` has their types."""
    posteriors: tuple[str, ...] = ()
    """The choices for the key `posterior`, if it takes that."""
    revision: int = 1
    """Raised with each change that may correct its answers. A stored result of a lower revision says so."""

    # What it supports. The refusals in `methods/support.py` and the table in `docs/methods.md` follow from these.
    estimates_noise: bool
    takes_table: bool
    """Whether it can learn from a table of runs that were made elsewhere."""
    takes_discrepancy: bool
    takes_any_errors: bool
    """Whether it takes errors that are not plain and normal: counts, outliers, limits, growth and correlation."""
    takes_scatter: tuple[str, ...] = ()
    """The values of `stochastic` under [simulator] that it takes."""
    takes_joint_priors: bool = False
    """Whether it takes `correlations`, and `samples` as the prior of a parameter that is not upstream."""
    takes_specimens: bool = False
    """Whether it takes parameters with `per`."""
    role: str | None = None
    """The `role` that it lets a parameter have."""
    evidence: str
    """Whether it gives the evidence, in the words of the docs' table; empty if it never does."""

    # How it uses the simulator.
    samples_through_simulator: bool = False
    """Whether each evaluation of the likelihood runs the simulator. Those runs are not stored."""
    emulates_outputs: bool = False
    """Whether it fits emulators to the outputs. These also give Sobol indices."""
    presets: Mapping[str, Any] = field(default_factory=dict)
    """Those of its `MethodOptions` that no key sets."""
    run_count_is: str = "at most"
    """The words that `calibrant check` puts before the number of runs."""

    # What only this method asks of a campaign.
    check_keys: Callable[[CampaignKeys, Source], None] | None = None
    """Raises `InputError` for keys that it cannot work with. It is called before any table is read."""
    check_campaign: Callable[["Campaign"], None] | None = None
    """Likewise, once the measurements have been read."""
    reweights_draws: Callable[[CampaignKeys], bool] | None = None
    """Whether it reweights the chains' draws with these keys. That loses some, so the chains run longer."""
