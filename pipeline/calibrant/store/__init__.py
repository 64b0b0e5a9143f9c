"""The campaign's Zarr store: durable runs, durable stages and published results."""
