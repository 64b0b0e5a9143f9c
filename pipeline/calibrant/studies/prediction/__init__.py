"""Predicting the outputs at new controls and coordinates."""
