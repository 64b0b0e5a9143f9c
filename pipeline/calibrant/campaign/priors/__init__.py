"""What is known of the parameters beforehand: each one's prior, the constraints, and their joint space.

To add a kind of prior, see `families.py`.
"""
