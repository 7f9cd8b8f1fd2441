"""Katyusha acceleration for finite-sum compositions: SoCK and NoCK."""
