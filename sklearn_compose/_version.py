"""The version, which saved results record."""

__version__ = "0.4.0"
