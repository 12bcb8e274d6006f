"""Centre manifolds and the coefficients of normal forms."""
