"""Writing a campaign whose measurements are made up, in the columns and with the keys of the real one."""
