"""The estimators: input checks, then an objective, the engine, and fitted attributes."""
