"""Special points of equilibria, one defining system a file."""
