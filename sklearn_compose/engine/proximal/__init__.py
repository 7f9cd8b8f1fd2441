"""The proximal step in a metric, with any kinks, bounds, budget and limits."""
