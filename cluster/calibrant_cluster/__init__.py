"""Dask pools for Calibrant: local, SLURM and PBS. Internal: users reach them through `calibrant_flows`."""

__all__: list[str] = []
