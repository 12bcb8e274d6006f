"""Gradient-based search for bifurcation values."""
