"""Small linear algebra, Taylor series and root finding. Nothing here knows a model."""
