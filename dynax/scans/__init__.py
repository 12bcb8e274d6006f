"""Analyses over grids of parameters."""
