"""The likelihood with the emulators' own error integrated out. Start at `errors.py`."""
