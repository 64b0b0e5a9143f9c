"""The checks of an answer, with a file for each warning."""
