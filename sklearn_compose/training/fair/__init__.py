"""Training under a limit on the differences between groups."""
