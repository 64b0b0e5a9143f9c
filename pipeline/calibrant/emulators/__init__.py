"""Cheap stand-ins for the simulator, all on one kriging core."""
