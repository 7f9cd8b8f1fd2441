"""`minimize`, for compositions that users define."""

from sklearn_compose.engine.composition.levels import Level

__all__ = ["Level"]
