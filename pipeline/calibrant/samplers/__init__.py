"""Samplers as steps over explicit state, moving many chains as one array."""
