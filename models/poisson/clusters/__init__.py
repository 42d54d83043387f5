"""The Poisson LDS with clusters that are inferred."""
