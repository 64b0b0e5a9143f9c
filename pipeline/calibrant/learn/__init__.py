"""Spending the simulator's runs: where to make them, what to learn from them, and when to stop."""
