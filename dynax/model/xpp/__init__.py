"""A reader for XPPAUT's .ode files. It runs none of their text."""
