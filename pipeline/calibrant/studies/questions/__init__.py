"""Answering questions: a derived quantity's distribution, and its chance of passing a limit."""
