"""Needs scipy."""

import sys

from scipy.io import netcdf_file

k = float(sys.argv[1])
with netcdf_file("result.nc", "w") as file:
    file.createDimension("t", 5)
    file.createDimension("probe", 3)
    file.createVariable("t", "d", ("t",))[:] = range(5)
    file.createVariable("y", "d", ("t", "probe"))[:] = [[k * t + 100 * p for p in range(3)] for t in range(5)]
