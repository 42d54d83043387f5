"""Figures of results. Each function returns a matplotlib figure and leaves showing it to you."""

from latentzoo.plot.factors import loadings, sources

__all__ = ["loadings", "sources"]
