"""Planners of an epoch's constants, each named for what it needs."""
