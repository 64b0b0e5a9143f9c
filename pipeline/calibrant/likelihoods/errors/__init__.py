"""What the measurements' errors are, with a file for each kind."""
