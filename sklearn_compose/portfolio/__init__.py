"""Portfolios: their assets, mandates and returns, the estimator, and a walk forward in time."""
