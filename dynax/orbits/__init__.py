"""Orbits in time."""
