"""The choices that a campaign's store has recorded, and that must stay as they are for its runs to stay valid."""

from pathlib import Path
from typing import NamedTuple

from calibrant.errors import CalibrantError
from calibrant.store.layout import Layout
from calibrant.store.metadata import read_root_attributes


class History(NamedTuple):
    """What an existing store holds a campaign to."""

    origin: str | None = None
    """The moment from which its runs count their days."""
    places: str | None = None
    """The digest of the points of a field or a path, at which its runs are kept."""

    @property
    def frame_identity(self) -> dict[str, str]:
        """What `Frame.identity` was when its runs were made."""
        parts = {"origin": self.origin, "places": self.places}
        return {name: part for name, part in parts.items() if part}

    @classmethod
    def of(cls, campaign_file: Path) -> "History":
        """Read the store beside a campaign file. One that is absent or cannot be read holds it to nothing."""
        layout = Layout.of(campaign_file)
        try:
            attributes = read_root_attributes(layout) if layout.exists else {}
        except CalibrantError:  # Whoever opens the store reports that.
            attributes = {}

        simulator = attributes.get("simulator", {})
        return cls(simulator.get("origin"), simulator.get("places"))
