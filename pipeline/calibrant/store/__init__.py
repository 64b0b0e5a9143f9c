"""The store: the Zarr folder beside a campaign file, which holds all that is needed to resume the campaign.

It remembers two kinds of thing, and publishes the results:

- A *run* is one evaluation of the simulator. The *ledger* lists every run, planned or finished (`ledger`, `columns`).
- A *stage* is the result of any other computation, such as a fit or a segment of a chain (`stages`).

The *driver* is the one process that runs the campaign, and the only one that writes Zarr (`lock`, `store`). Workers
leave their finished runs in the *inbox* for it (`inbox`). docs/store.md describes the format.
"""
