"""Reading a campaign's results."""
