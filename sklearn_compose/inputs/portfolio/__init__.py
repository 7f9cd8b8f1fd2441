"""A portfolio's returns, assets and limits."""
