"""The keys of a campaign file, and the reading of TOML with errors that name their line."""
