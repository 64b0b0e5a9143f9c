"""Bringing in runs that were made elsewhere: from tables, NetCDF files and other campaigns' stores.

`tabular.py`, `netcdf.py` and `stores.py` each read one format into the `Run`s of `run.py`. `ledger.py` chooses among
them, and records the runs in the campaign's own store. `docs/tables.md` describes the formats for users.
"""
