"""Users' tables, targets, weights, labels and groups, turned into checked arrays."""
