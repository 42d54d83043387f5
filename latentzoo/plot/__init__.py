"""Figures of results. Each function returns a matplotlib figure and leaves showing it to you."""

from latentzoo.plot.activation import activation, references, response
from latentzoo.plot.bold import kernels, time_courses
from latentzoo.plot.clusters import co_clustering
from latentzoo.plot.components import components
from latentzoo.plot.factors import cross_validation, loadings, sources
from latentzoo.plot.propagation import rounds
from latentzoo.plot.spike_parts import activity_shares, evoked, neurons
from latentzoo.plot.spikes import coupling, raster, trajectories
from latentzoo.plot.varying import coefficients

__all__ = [
    "activation",
    "activity_shares",
    "co_clustering",
    "coefficients",
    "components",
    "coupling",
    "cross_validation",
    "evoked",
    "kernels",
    "loadings",
    "neurons",
    "raster",
    "references",
    "response",
    "rounds",
    "sources",
    "time_courses",
    "trajectories",
]
