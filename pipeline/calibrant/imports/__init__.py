"""Bringing in runs that were made elsewhere: from tables, NetCDF files and other campaigns' stores."""
