"""The periodic orbits of maps, and their bifurcations."""
