"""Objectives as smooth functions (``Phi``) of the means of row formulas (``phi``)."""
