"""A campaign file and what it names, read and checked. `calibrant.loading` puts the parts together.

`keys` holds what the file may say, `priors` what is known of the parameters, and `measurements` what was observed.
"""
