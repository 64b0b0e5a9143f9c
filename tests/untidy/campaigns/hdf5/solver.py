"""Needs h5py."""

import sys

import h5py

k = float(sys.argv[1])
with h5py.File("result.h5", "w") as file:
    file["t"] = [float(t) for t in range(5)]
    file["y"] = [k * t for t in range(5)]
