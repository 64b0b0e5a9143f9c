"""Learning from several levels of a simulator, like a coarse and a fine mesh."""
