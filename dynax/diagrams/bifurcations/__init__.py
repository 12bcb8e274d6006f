"""Curves of bifurcations of equilibria, in two parameters."""
