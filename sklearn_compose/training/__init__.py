"""From an objective to a solution: starts, smoothing stages and searches."""
