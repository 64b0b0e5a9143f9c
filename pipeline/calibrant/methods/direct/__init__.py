"""The method `direct`: sampling through the simulator itself."""
