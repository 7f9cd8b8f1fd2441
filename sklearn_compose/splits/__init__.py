"""Splits of the rows into training rows and test rows."""
