"""Bifurcation diagrams in one and two parameters."""
