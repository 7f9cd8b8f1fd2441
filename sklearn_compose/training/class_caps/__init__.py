"""Offsets to the classes' log-probabilities, for the least error under caps on some classes."""
