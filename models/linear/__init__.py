"""Regression, factor analysis and source separation: one linear mixing model."""
