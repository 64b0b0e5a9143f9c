"""Leaving out one experiment at a time, and scoring its prediction."""
