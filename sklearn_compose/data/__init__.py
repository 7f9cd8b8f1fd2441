"""Sweeps over the rows of a table, in NumPy or compiled."""
