"""Equilibria: one from a guess, or all of them in the bounds."""
