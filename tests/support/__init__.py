"""What the tests share with the benchmarks. Nothing here needs pytest."""
