"""SoCK on a sparse table, with one row a step."""
