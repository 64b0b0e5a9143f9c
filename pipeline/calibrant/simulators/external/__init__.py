"""Simulators that are programs: their input decks, their folders, and their result files."""
