"""Figures of results. Each function returns a matplotlib figure and leaves showing it to you."""

from latentzoo.plot.bold import kernels, time_courses
from latentzoo.plot.factors import loadings, sources
from latentzoo.plot.spikes import coupling, raster, trajectories
from latentzoo.plot.varying import coefficients

__all__ = [
    "coefficients",
    "coupling",
    "kernels",
    "loadings",
    "raster",
    "sources",
    "time_courses",
    "trajectories",
]
