"""How probable the measurements are, given parameters."""
