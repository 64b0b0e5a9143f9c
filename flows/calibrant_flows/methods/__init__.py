"""One flow for each method. A flow reads like its method's outline; the mathematics is in `calibrant.methods`."""

from typing import Protocol

import pandas as pd

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.methods.points import Points
from calibrant_flows.methods import direct, emulator, likelihood_surrogate
from calibrant_flows.session import Options, Session


class Method(Protocol):
    """What a method's module gives."""

    def expected_runs(self, campaign: Campaign) -> int:
        """How many simulator runs the campaign takes. Raises `InputError` if the method cannot do it."""
        ...

    def first_run(self, session: Session) -> int:
        """Make the flow's first run, and return its row."""
        ...

    def flow(self, session: Session) -> None: ...

    def predict(
        self, campaign: Campaign, points: Points, draws: Array, count: int | None, options: Options
    ) -> pd.DataFrame: ...


METHODS: dict[str, Method] = {"direct": direct, "emulator": emulator, "likelihood-surrogate": likelihood_surrogate}
