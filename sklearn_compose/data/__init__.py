"""Passes over the rows of a table, in NumPy or compiled, in memory or on Dask's workers.

A row's *score* is its linear prediction ``design[i] @ x``. A `Formula` maps the score to the row's
terms, whose weighted sums are the *moments* that an objective is a function of. A *sweep* is one
pass that computes the scores, the moments and their Jacobian in ``x``. *Cells* are sets of rows,
such as classes or groups, whose moments are summed separately.
"""
