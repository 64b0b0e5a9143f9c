"""Where to run the simulator.

`plan` writes space-filling runs into the ledger, the store's append-only list of runs, and `selection` reads back those
that bear on the campaign. `sets` does both for methods that run each parameter set on every experiment. `hypercube`,
`picks`, `improvement` and `upstream` only choose points, and know nothing of the ledger.
"""
