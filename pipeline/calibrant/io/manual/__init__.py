"""Runs that the user makes by hand: listing those that are owed, and taking in their results.

The flow of a manual campaign is that of any other. Where it would launch runs, it writes them down and stops
(`calibrant/simulators/owed.py`); once they are told, running it again finds them done.
"""
