"""The norms that steps are measured in, and the steps in them."""
