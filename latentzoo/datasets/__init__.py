"""Example data sets."""

from latentzoo.datasets.bold import SimulatedBold, simulate_bold
from latentzoo.datasets.book import Example, applicants, plankton, rabbits
from latentzoo.datasets.spikes import SimulatedSpikes, simulate_spikes

__all__ = [
    "Example",
    "SimulatedBold",
    "SimulatedSpikes",
    "applicants",
    "plankton",
    "rabbits",
    "simulate_bold",
    "simulate_spikes",
]
