"""The distributions that an independent measurement may have, with a file for each.

To add one, subclass `Distribution`, list it in `errors/catalogue.py`, and give it its keys in `campaign/keys/noise.py`.
"""
