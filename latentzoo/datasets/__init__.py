"""Example data sets."""

from latentzoo.datasets.activation import SimulatedActivation, simulate_activation
from latentzoo.datasets.bold import SimulatedBold, simulate_bold
from latentzoo.datasets.book import Example, applicants, plankton, rabbits
from latentzoo.datasets.recordings import (
    ReachingSpikes,
    RestingRegions,
    TaskScans,
    fetch_haxby,
    fetch_mc_maze_small,
    fetch_nitime_regions,
)
from latentzoo.datasets.sky import SimulatedSky, simulate_sky
from latentzoo.datasets.spikes import SimulatedSpikes, simulate_spikes

__all__ = [
    "Example",
    "ReachingSpikes",
    "RestingRegions",
    "SimulatedActivation",
    "SimulatedBold",
    "SimulatedSky",
    "SimulatedSpikes",
    "TaskScans",
    "applicants",
    "fetch_haxby",
    "fetch_mc_maze_small",
    "fetch_nitime_regions",
    "plankton",
    "rabbits",
    "simulate_activation",
    "simulate_bold",
    "simulate_sky",
    "simulate_spikes",
]
