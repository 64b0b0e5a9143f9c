"""One flow for each method. A flow reads like its method's outline; the mathematics is in `calibrant.methods`."""

from collections.abc import Callable, Mapping
from typing import Protocol

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.studies.prediction.points import Drawer, Points
from calibrant.studies.validation.folds import Folds
from calibrant_flows.methods import conditional, direct, emulator, likelihood_surrogate, transposition
from calibrant_flows.session import Session


class Method(Protocol):
    """What a method's module gives."""

    def expected_runs(self, campaign: Campaign) -> int:
        """How many simulator runs the campaign takes. Raises `InputError` if the method cannot do it."""
        ...

    def first_run(self, session: Session) -> int:
        """Make the flow's first run, and return its row."""
        ...

    def flow(self, session: Session) -> None: ...

    def draws_wanted(self, campaign: Campaign) -> int:
        """For a prediction, unless the user says."""
        ...

    def simulator_values(self, campaign: Campaign, posterior: Mapping[str, Array]) -> Array:
        """From the stored posterior's variables to draws (chain, draw, axis) of the campaign's space."""
        ...

    def drawer(self, campaign: Campaign, points: Points, session: Callable[[], Session]) -> Drawer:
        """Calling `session` takes the store and starts workers, which only a method that makes runs should do."""
        ...

    def folds(self, session: Session) -> Folds: ...


METHODS: dict[str, Method] = {
    "direct": direct,
    "emulator": emulator,
    "likelihood-surrogate": likelihood_surrogate,
    "transposition": transposition,
    "conditional": conditional,
}
