"""Benchmarks and the demo. Run them from the root of a checkout."""
