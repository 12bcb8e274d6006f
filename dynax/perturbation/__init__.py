"""Cycles predicted by perturbation theory: averaging and Melnikov's method."""
