"""A JAX function of one point, run over many points as one native vector loop on a CPU."""
