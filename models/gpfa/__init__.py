"""Gaussian-process factor analysis with a hemodynamic kernel for each region."""
