"""Running the user's simulator, and telling one simulator from another."""
