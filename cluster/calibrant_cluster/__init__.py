"""Dask pools for Calibrant: local, SLURM and PBS. Internal: users reach them through `calibrant_flows`.

The modules of this package share these terms:

- The *driver* is the process that runs a campaign's flow. It holds the Dask scheduler.
- A *job* is a batch job that runs workers. Without a cluster, it is a process group on this machine.
- A *slot* is the share of a job that one simulator run needs. Each slot has one Dask worker.
- A *fleet* is the set of jobs that one driver has started. They share a name and a job folder.
- A *handover* happens when a driver that is itself a batch job is about to be ended. It submits a successor, which
  takes over its fleet.
"""

__all__: list[str] = []
