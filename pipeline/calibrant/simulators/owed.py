"""The record of the runs that a manual campaign has asked for, and that the user has yet to tell.

The *ledger*, the store's list of runs, has their inputs. This adds the coordinates that each must reach, and the
campaign that wanted it. Losing the record loses no result: the next command that needs those runs writes it again.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import CampaignError, DamagedError
from calibrant.store.files import write_file
from calibrant.store.ledger import KEY, STATUS, Ledger
from calibrant.store.records import Record, encode, read_record


class RunsOwed(CampaignError):
    """A manual campaign cannot go on until the user has made some runs, and told their results."""

    def __init__(self, count: int) -> None:
        runs = "1 run" if count == 1 else f"{count} runs"
        super().__init__(
            f"this needs {runs} that you make by hand. `calibrant ask` lists what is owed, and `calibrant tell` takes "
            "the results. Then give this command again."
        )


@dataclass(frozen=True)
class Order:
    """What was asked of one run, besides its inputs."""

    coordinates: Array | None
    """The values of the coordinate that its curves must reach, shape (points,)."""
    campaign: str
    """The digest of the campaign that asked."""


def read_orders(ledger: Ledger) -> dict[int, Order]:
    """Return the order of each run that was asked for and is still pending, by its row in the ledger."""
    try:
        record = read_record(ledger.layout.owed_runs)
    except DamagedError:
        return {}

    orders = {}
    for group in record["groups"] if record else []:
        order = Order(group["coordinates"], group["campaign"])
        for key in group["keys"]:
            row = ledger.row_of(key)
            if row is not None and ledger[STATUS][row] == "pending":
                orders[row] = order
    return dict(sorted(orders.items()))


def add_orders(ledger: Ledger, orders: Mapping[int, Order]) -> None:
    """Write down more orders, given by row, beside those that are still open. Equal orders are kept as one group."""
    groups: dict[tuple[str, bytes | None], Record] = {}
    for row, order in {**read_orders(ledger), **orders}.items():
        coordinates = None if order.coordinates is None else np.asarray(order.coordinates, dtype=float)
        name = (order.campaign, None if coordinates is None else coordinates.tobytes())
        group = groups.setdefault(name, {"campaign": order.campaign, "coordinates": coordinates, "keys": []})
        group["keys"].append(ledger[KEY][row])
    write_file(ledger.layout.owed_runs, encode({"groups": list(groups.values())}))
