"""The compiled sweeps, and their cache."""
