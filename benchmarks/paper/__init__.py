"""The experiments of Xu and Xu, with their baselines: ``python -m benchmarks.paper``."""
