"""The Hessian of an objective on a table: as rows, as many classes, or approximated."""
