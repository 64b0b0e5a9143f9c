"""Emulators of any outputs at any controls, whose error is kept apart, and runs that are aimed at one use of them.

`predict`, `answer` and `suggest` each state an `Aim`, and say how far some `Emulators` are from serving it.
"""
