"""Orbits that connect saddles: homoclinic and heteroclinic."""
